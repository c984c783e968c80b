"""``sd.glm``: exact, or combined from local fits in one pass."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...design.encoding.centring import uncentring
from ...design.encoding.terms import Design
from ...engine.blocks.blocking import check_block_arguments
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer
from ...estimation.audit import audit_fit, audit_units, unit_factors
from ...estimation.checks import Evidence, run_checks
from ...estimation.clusters import Clusters, adjust_for_cr2, check_clustered_cov, sum_cluster_scores
from ...estimation.covariance import CovarianceType, leverage_notes
from ...estimation.facts import fit_facts
from ...estimation.likelihood import LikelihoodFit, fit_dataset
from ...estimation.model import Model, check_dense_width, parse_model
from ...estimation.plan import plan_cluster_moments, plan_exact_fit, plan_sparse_scores
from ...estimation.skew import ColumnTotals, arm_skewness, can_be_skewed
from ...kernels.families.binomial import Binomial
from ...kernels.families.catalogue import make_family
from ...results.fits.glm import GlmFit
from ...sources.routes import Data
from .absorbed.fit import fit_absorbed
from .one_pass import combine_blocks
from .outcome import GlmOutcome


@reported
def glm(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    cov: str = "model",
    cluster: str | Sequence[str] | None = None,
    combine: str = "exact",
    blocks: int | str | None = None,
    by: str | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> GlmFit:
    """Fit a generalised linear model by maximum likelihood.

    Args:
        formula: Effects after a bar are absorbed, as in ``"y ~ x | user + store:week"``.
        family: "gaussian", "binomial", "poisson", "gamma", "tweedie" (variance mean^``power``, by
            default 1.5) or "negative_binomial" (variance mean + ``dispersion`` * mean^2).
        link: By default as in R: identity, logit, log, inverse, log and log, in that order.
        weights: A column of precision weights; for a binomial share, its number of trials.
        freq_weights: A column of whole numbers. The fit is that of a table with each row so many times.
        offset: A column or expression, such as ``"log(exposure)"``, added to the linear predictor.
        cov: "model", which is checked against the sandwich, or the sandwich "hc0", "hc1", "hc2" or "hc3".
            With ``cluster``, "cr2" is for few clusters, or few treated ones. It gives each term its own ``df``.
        cluster: One or two columns. Rows that share a value may be related in any way.
        combine: "exact" takes Newton passes to the full-data maximum. "average" (by block size) and
            "weighted" (by information) combine one fit per block, in one pass.
        blocks, by: For "average" and "weighted": a number of random blocks, "stored", or a column.
        missing: "drop" or "raise", for rows with a null or NaN in a used column.
    """
    distribution = make_family(family, link, power, dispersion)
    cov_type = CovarianceType.named(cov, is_clustered=cluster is not None)
    check_choice("combine", combine, ("exact", "average", "weighted"))
    seed = check_integer("seed", seed, 0)
    check_block_arguments(blocks, by)
    model = parse_model(
        data,
        formula,
        distribution,
        weights=weights,
        offset=offset,
        by=by,
        missing=missing,
        freq_weights=freq_weights,
        absorbs=True,
        centres=True,
        cluster=cluster,
    )
    if (model.cluster or model.effects) and combine != "exact":
        raise SubdataError("Clusters and absorbed effects need the exact fit. Leave out combine=.")
    check_clustered_cov(cov_type, model.cluster)
    if model.effects:
        if by is not None:
            raise SubdataError("by= only splits the work, which absorbed effects do by themselves. Leave it out.")
        return fit_absorbed(model, formula, cov_type, seed)
    if combine == "exact":  # Which is the same fit however the rows are split.
        outcome = _fit_exactly(model, cov_type, seed)
    else:
        outcome = combine_blocks(model, blocks, cov_type, combine == "weighted", seed)
    dataset, estimator = outcome.dataset, outcome.estimator
    evidence = _evidence(model, outcome)
    doubts = run_checks(evidence) + outcome.doubts
    if by is not None and combine == "exact":
        doubts.append(
            f"by={by!r} only splits the work, so this is one pooled fit and not one per group. Leave out by=, or use "
            "sd.glm_by for a fit per group."
        )
    notes = leverage_notes(outcome.high_leverage_rows) + evidence.notes
    if freq_weights is not None:
        notes.append(f"The rows stand for {estimator.observations:,} observations.")
    return GlmFit(
        title="Generalised linear model",
        formula=formula,
        estimates=outcome.estimates,
        family=distribution,
        cov_type=cov_type.label(bool(model.cluster)),
        cluster_columns=list(model.cluster),
        cluster_counts=outcome.clusters.counts if outcome.clusters else [],
        combine=combine,
        blocks=outcome.blocks,
        converged=outcome.converged,
        scale=estimator.scale,
        deviance=outcome.deviance,
        null_deviance=outcome.null_deviance,
        log_likelihood=outcome.log_likelihood,
        notes=notes,
        **fit_facts(dataset, doubts, outcome.cells),
    )


def _evidence(model: Model, outcome: GlmOutcome) -> Evidence:
    family, design, estimator = model.family, outcome.dataset.design, outcome.estimator
    audit = independence = None
    if outcome.under_model:
        fitted = (family, outcome.under_model, estimator.scale, outcome.sample, outcome.dataset.tally.rows)
        independence = audit_units(*fitted, design, estimator.observations)
        if not estimator.kind.is_sandwich:
            audit = audit_fit(*fitted, design.names, takes_frequencies=True)
    return Evidence(
        design,
        outcome.estimates,
        audit,
        outcome.ending,
        outcome.clusters,
        independence=independence,
        skewness=outcome.skewness,
        trials=outcome.weight if isinstance(family, Binomial) else None,
    )


def _fit_exactly(model: Model, cov_type: CovarianceType, seed: int) -> GlmOutcome:
    passes, moments = plan_cluster_moments(model) or (None, None)
    dataset, passes = (passes.dataset, passes) if passes else plan_exact_fit(model, cov_type, seed)
    design = dataset.design
    check_dense_width(design.width)
    fit = fit_dataset(passes, model.family, design.intercept, CovarianceType.MODEL if model.cluster else cov_type)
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
        estimates=estimates,
        estimator=fit.estimator,
        converged=fit.optimum.ending.converged,
        high_leverage_rows=fit.high_leverage_rows,
        sample=passes.sample,
        weight=fit.totals.weight,
        under_model=under_model,
        ending=fit.optimum.ending,
        clusters=clusters,
        skewness=_skewness(design, fit, clusters),
        cells=passes.dataset,
        deviance=fit.optimum.deviance,
        null_deviance=fit.null_deviance,
        log_likelihood=fit.log_likelihood,
    )


def _skewness(design: Design, fit: LikelihoodFit, clusters: Clusters | None) -> np.ndarray | None:
    sandwich = clusters or fit.meat
    if sandwich is None or not can_be_skewed(fit.family, fit.estimator.dispersion):
        return None
    totals = ColumnTotals.of(fit.optimum.sums.expected, fit.optimum.origin)
    return arm_skewness(design, totals, fit.totals.rows, sandwich.powers, clusters)
