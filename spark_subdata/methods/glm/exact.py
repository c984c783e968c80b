"""The exact fit, of a table or of the rows that update an earlier fit."""

from dataclasses import replace

import numpy as np

from ...design.encoding.centring import uncentring
from ...design.encoding.terms import Design
from ...doubts import Doubt
from ...estimation.audit import unit_factors
from ...estimation.checks import recorded
from ...estimation.clusters import Clusters, adjust_for_cr2, sum_cluster_scores
from ...estimation.covariance import CovarianceType
from ...estimation.ledger import Ledger
from ...estimation.likelihood import LikelihoodFit, first_pass, fit_dataset, no_weight
from ...estimation.model import check_dense_width
from ...estimation.passes import OverDataset
from ...estimation.plan import plan_cluster_moments, plan_exact_fit, plan_sparse_scores
from ...estimation.renewal import disagreement_doubts, expansion_doubts, renewed, with_third_order
from ...estimation.skew import ColumnTotals, arm_skewness, can_be_skewed
from ...results.history import PastRows
from .dispersion import fit_with_dispersion
from .outcome import GlmOutcome


def fit_exactly(ledger: Ledger, cov_type: CovarianceType, estimates_dispersion: bool = False) -> GlmOutcome:
    """Where it ``estimates_dispersion``, the model is the Poisson one that the negative binomial starts from."""
    model = ledger.model
    passes, moments = plan_cluster_moments(model) or (None, None)
    dataset, passes = (passes.dataset, passes) if passes else plan_exact_fit(model, cov_type, ledger.seed)
    design = dataset.design
    check_dense_width(design.width)
    passes.first = first_pass(passes, model.family, design.intercept)
    if passes.first.moments is None:
        raise no_weight()
    ledger.admit(design, passes.first)
    passes.past = ledger.past
    of_rows = CovarianceType.MODEL if model.cluster else cov_type
    dispersion = fit_with_dispersion(passes, model.family, of_rows) if estimates_dispersion else None
    fit = dispersion.fit if dispersion else fit_dataset(passes, model.family, design.intercept, of_rows)
    ending = fit.optimum.ending
    obstacles = {
        "it did not converge": not (ending.converged or ending.separated),
        "new rows would change its estimated dispersion. A fit with dispersion= can be updated": dispersion,
    }
    obstacle = ledger.obstacle(cov_type, design.width, obstacles)
    past = None
    doubts = dispersion.doubts if dispersion else []
    if ledger.past:
        fit, past, doubts = _updated(fit, ledger.past, passes, design)
    elif not obstacle:
        past = renewed(fit, None, passes.sample)
    # An expansion gives the likelihood too roughly to compare models by.
    has_likelihood = model.family.is_linear or not ledger.past

    basis = uncentring(design)
    clusters = None
    if model.cluster:
        clusters = moments.clusters(fit.optimum, basis) if moments else None
        if clusters is None:
            sparse_keys = plan_sparse_scores(passes.dataset, model.cluster)
            clusters = sum_cluster_scores(passes.dataset, fit.equations, fit.optimum, model.cluster, basis, sparse_keys)
        fit.cov_type = cov_type
        if cov_type is CovarianceType.CR2:
            adjust_for_cr2(passes.dataset, fit.equations, fit.optimum, clusters)
    estimates = fit.estimates(clusters, basis)
    under_model = None if clusters or cov_type.is_sandwich else estimates
    if fit.meat and passes.sample and unit_factors(design, fit.totals.rows):
        under_model = replace(fit, cov_type=CovarianceType.MODEL, meat=None).estimates(basis=basis)
    return GlmOutcome(
        dataset=dataset,
        family=fit.family,
        estimates=estimates,
        estimator=fit.estimator,
        converged=ending.converged,
        high_leverage_rows=(past or fit).high_leverage_rows,
        sample=passes.sample,
        weight=fit.totals.weight,
        under_model=under_model,
        ending=ending,
        clusters=clusters,
        skewness=_skewness(design, fit, clusters),
        cells=passes.dataset,
        deviance=fit.optimum.deviance if has_likelihood else np.nan,
        null_deviance=fit.null_deviance,
        log_likelihood=fit.log_likelihood if has_likelihood else np.nan,
        dispersion_error=dispersion.std_error
        if dispersion and fit.cov_type is CovarianceType.MODEL and not clusters
        else np.nan,
        doubts=doubts,
        past=None if obstacle else past,
        obstacle=obstacle,
    )


def _updated(
    fit: LikelihoodFit, earlier: PastRows, passes: OverDataset, design: Design
) -> tuple[LikelihoodFit, PastRows, list[Doubt]]:
    """The corrected fit of new rows and earlier ones, the expansion of them all, and the doubts about it."""
    doubts = recorded("Agreement of the new rows with the earlier ones", disagreement_doubts(fit, earlier))
    fit = with_third_order(fit, earlier)
    past = renewed(fit, earlier, passes.sample)
    doubts += recorded("The earlier rows' expansion", expansion_doubts(past, fit, design.factor_of_columns >= 0))
    return fit, past, doubts


def _skewness(design: Design, fit: LikelihoodFit, clusters: Clusters | None) -> np.ndarray | None:
    sandwich = clusters or fit.meat
    if sandwich is None or not can_be_skewed(fit.family, fit.estimator.dispersion):
        return None
    totals = ColumnTotals.of(fit.optimum.sums.expected, fit.optimum.origin)
    return arm_skewness(design, totals, fit.totals.rows, sandwich.powers, clusters)
