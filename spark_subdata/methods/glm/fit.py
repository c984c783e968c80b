"""``sd.glm``: exact, or combined from local fits in one pass."""

from collections.abc import Sequence
from dataclasses import replace

from ...design.keys import Key
from ...design.rows import Rows
from ...engine.blocks.blocking import check_block_arguments, plan_blocks
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer
from ...kernels.families.base import Family
from ...kernels.families.catalogue import make_family
from ...kernels.linear.cholesky import Cholesky
from ...kernels.sandwich import CovarianceType
from ...results.fits.glm import GlmFit
from ...sources.routes import Data
from ..common.audit import audit_fit, leverage_notes
from ..common.binding import bind_for_exact_fit, parse_model
from ..common.clusters import check_clustered_cov
from ..common.doubts import collinear_doubts, convergence_doubts
from ..common.facts import fit_facts
from ..common.likelihood import LikelihoodFit, fit_dataset
from ..common.limits import check_dense_width
from ..common.passes import passes_over
from .absorbed.fit import fit_absorbed
from .clustered import sum_cluster_scores
from .one_pass import combine_blocks, local_fit_bytes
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
        cluster: One or two columns. Rows that share a value may be related in any way.
        combine: "exact" takes Newton passes to the full-data maximum. "average" (by block size) and
            "weighted" (by information) combine one fit per block, in one pass.
        blocks, by: For "average" and "weighted": a number of random blocks, "stored", or a column.
        missing: "drop" or "raise", for rows with a null or NaN in a used column.
    """
    distribution = make_family(family, link, power, dispersion)
    cov_type = CovarianceType.named(cov)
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
        cluster=cluster,
    )
    if (model.cluster or model.effects) and combine != "exact":
        raise SubdataError("Clusters and absorbed effects need the exact fit. Leave out combine=.")
    if model.cluster:
        check_clustered_cov(cov_type)
    if model.effects:
        if by is not None:
            raise SubdataError("by= only splits the work, which absorbed effects do by themselves. Leave it out.")
        return fit_absorbed(model, formula, cov_type)
    dataset = bind_for_exact_fit(model, cov_type, seed) if combine == "exact" else model.bind()
    check_dense_width(dataset.design.width)
    if combine == "exact":  # Which is the same fit however the rows are split.
        outcome = _fit_exactly(dataset, distribution, cov_type, model.cluster, seed)
    else:
        blocking = plan_blocks(dataset, blocks, by, seed, local_fit_bytes(dataset.design.width, distribution, cov_type))
        outcome = combine_blocks(dataset, blocking, distribution, cov_type, combine == "weighted", seed)
    doubts = collinear_doubts(dataset.design, outcome.estimates.coef) + outcome.doubts
    doubts += _audit_doubts(dataset, distribution, outcome)
    if by is not None and combine == "exact":
        doubts.append(
            f"by={by!r} only splits the work, so this is one pooled fit and not one per group. Leave out by=, or use "
            "sd.glm_by for a fit per group."
        )
    notes = leverage_notes(outcome.high_leverage_rows)
    if freq_weights is not None:
        notes.append(f"The rows stand for {outcome.observations:,} observations.")
    return GlmFit(
        title="Generalised linear model",
        formula=formula,
        estimates=outcome.estimates,
        family=distribution,
        cov_type="cluster" if model.cluster else cov,
        cluster_columns=list(model.cluster),
        cluster_counts=outcome.cluster_counts,
        combine=combine,
        blocks=outcome.blocks,
        converged=outcome.converged,
        scale=outcome.scale,
        deviance=outcome.deviance,
        null_deviance=outcome.null_deviance,
        log_likelihood=outcome.log_likelihood,
        notes=notes,
        **fit_facts(dataset, doubts),
    )


def _audit_doubts(dataset: Dataset, family: Family, outcome: GlmOutcome) -> list[str]:
    names = dataset.design.names
    finding = audit_fit(family, outcome.estimates, outcome.scale, outcome.sample, dataset.tally.rows, names)
    return [finding.doubt(takes_frequencies=True)] if finding else []


def _fit_exactly(dataset: Dataset, family: Family, cov_type: CovarianceType, cluster: Key, seed: int) -> GlmOutcome:
    passes = passes_over(dataset)
    if not (cov_type.is_sandwich or cluster):
        passes.request_sample(seed, may_wait=not family.is_linear)
    fit = fit_dataset(passes, family, dataset.design.intercept, CovarianceType.MODEL if cluster else cov_type)
    outcome = _outcome(fit, dataset, passes.sample)
    if not cluster:
        return outcome
    optimum = fit.optimum
    clusters = sum_cluster_scores(dataset, family, optimum.predictor, cluster)
    information = Cholesky(optimum.sums.curvature, among=optimum.kept)
    found = clusters.covariance(information, fit.totals.rows, fit.residual_df, cov_type)
    estimates = fit.estimates_with(found.matrix, found.df if family.has_free_scale else None)
    return replace(outcome, estimates=estimates, doubts=outcome.doubts + found.doubts, cluster_counts=clusters.counts)


def _outcome(fit: LikelihoodFit, dataset: Dataset, sample: Rows | None) -> GlmOutcome:
    return GlmOutcome(
        estimates=fit.estimates(),
        doubts=convergence_doubts(fit.optimum, dataset.design.names),
        converged=fit.optimum.converged,
        scale=fit.covariance.scale,
        observations=fit.totals.rows,
        high_leverage_rows=fit.high_leverage_rows,
        sample=sample,
        deviance=fit.optimum.deviance,
        null_deviance=fit.null_deviance,
        log_likelihood=fit.log_likelihood,
    )
