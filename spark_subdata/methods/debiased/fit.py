"""``sd.debiased``."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...design.encoding.terms import Design
from ...doubts import ConvergenceWarning, Doubt
from ...engine.blocks.blocking import Blocking
from ...engine.blocks.run import LocalStep, affordable_shares, share_blocks
from ...engine.dataset import Dataset
from ...engine.progress import call_record, reported
from ...errors import SubdataError, check_choice, check_integer, check_number
from ...estimation.audit import Audit
from ...estimation.checks import USE_GLM, Evidence, flagged, run_checks
from ...estimation.covariance import CovarianceType
from ...estimation.facts import fit_facts
from ...estimation.likelihood import clustered_refit, fit_dataset
from ...estimation.model import check_dense_width, parse_split_model
from ...estimation.passes import OverDataset
from ...estimation.plan import record_plan
from ...kernels.families.base import Family
from ...kernels.resampling.bootstrap import Draws
from ...results.estimates import Estimates
from ...results.fits.debiased import ADJUSTMENTS, DebiasedFit
from ...results.fits.regression import Fit
from ...sources.routes import Data
from . import tall
from .estimates import Debiasing, LocalEstimates, combine_estimates, debias_block, debias_tall, intercept_error
from .pilot_fit import PilotSettings
from .reports import (
    bias_doubts,
    cluster_counts,
    estimate_sparsity,
    pilot_doubts,
    projection_notes,
    unseen_reason,
    usable_blocks,
)

_MIN_TERMS_PER_TASK = 100
_MAX_JOINT_TERMS = 200
_MAX_JOINT_BYTES = 680 << 20
_MAX_DRAW_BYTES = 256 << 20


@reported
def debiased(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    terms: str | Sequence[str] | None = None,
    method: str = "nodewise",
    pilot: str = "refit",
    adjust: str = "holm",
    bootstrap: int = 500,
    lam: float | None = None,
    lam_node: float | None = None,
    peak: float | None = None,
    cluster: str | Sequence[str] | None = None,
    blocks: int | str | None = None,
    by: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> DebiasedFit:
    """Give each term of a sparse model an estimate, an interval and a p-value (Battey and others).

    There may be more terms than rows. Each block corrects the bias of a sparse pilot fit, and the results are averaged.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        family: ``"gaussian"``, ``"binomial"`` or ``"poisson"``.
        terms: Debias only these. The others are still adjusted for.
        method: ``"nodewise"``, or for the Gaussian family ``"min-variance"``.
        pilot: ``"refit"`` refits the lasso on its support. ``"lasso"`` is the paper's method, which rejects too often
            on correlated terms. ``"scad"`` and ``"mcp"`` replace its lasso.
        adjust: How ``p_adjusted`` allows for the number of terms: ``"holm"``, ``"bh"`` (Benjamini and Hochberg) or
            ``"bootstrap"``.
        bootstrap: The draws of the multiplier bootstrap, which ``threshold`` and ``adjust`` use.
        lam: The pilot's penalty on standardised columns. By default it follows from the noise.
        lam_node: The nodewise lassos' penalty, or the first bound of ``"min-variance"``. By default it follows from the
            sizes.
        peak: The second bound of ``"min-variance"``.
        cluster: A column whose rows may be related in any way. Each term then has its own ``df``.
        blocks: A number of random blocks, or ``"stored"`` for the files or partitions. By default there are as few as
            memory allows.
        by: A column whose values make the blocks, in place of ``blocks``.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        seed: The seed of all random choices.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit, whose table also has ``p_adjusted``.

    Examples:
        >>> wide = sd.simulate("normal", 300, p=400, coef=[4, 4, 4])
        >>> sd.debiased(wide, "y ~ . - id").selected
        ['x1', 'x2', 'x3']
    """
    peak = None if peak is None else check_number("peak", peak, 0)
    settings = PilotSettings.of(family, pilot, lam, lam_node, peak)
    check_choice("method", method, ("nodewise", "min-variance") if settings.family.is_linear else ("nodewise",))
    check_choice("adjust", adjust, ADJUSTMENTS)
    bootstrap = check_integer("bootstrap", bootstrap, 1 if adjust == "bootstrap" else 0)
    seed = check_integer("seed", seed, 0)
    model = parse_split_model(data, formula, settings.family, weights, offset, blocks, by, cluster, missing)
    settings = replace(settings, is_clustered=bool(model.cluster))
    passes = tall.bind(model, settings, blocks)
    dataset = passes.dataset
    design = dataset.design
    nodes = _nodes(design, terms, bootstrap)
    blocking, tall_blocks = tall.plan(
        passes, settings, blocks, by, seed, LocalEstimates.nbytes(design.width, len(nodes))
    )
    settings = replace(settings, blocks=blocking.planned(dataset))
    has_intercept_error = design.intercept and len(nodes) == design.width
    # Where the blocks differ, the intercept's error follows only from the covariance of all terms.
    wants_joint = terms is not None or (has_intercept_error and not blocking.is_random)
    joint = wants_joint and _affords_joint(len(nodes), settings.blocks)
    shares = 1 if joint else max(1, min(affordable_shares(dataset, blocking), len(nodes) // _MIN_TERMS_PER_TASK))
    task = Debiasing(settings, design.intercept, nodes, method, peak, bootstrap, seed, shares, joint)

    by_block, draws = _debias_tall_blocks(tall_blocks, task) if tall_blocks else _debias_blocks(dataset, blocking, task)
    local = usable_blocks(by_block)
    reports = [each.report for each in local]
    combined = combine_estimates(task, local)
    estimates = _with_intercept(task, local, combined.estimate)
    counts = cluster_counts(model.cluster, reports)
    found = [(nodes, combined.errors)]
    if has_intercept_error and (joint or blocking.is_random or len(local) == 1):
        found.append((np.arange(1), intercept_error(task, local, estimates.origin)))
    std_errors, term_df = np.full((2, design.width + 1), np.nan)
    for places, errors in found:
        std_errors[places] = errors.std_error
        term_df[places] = errors.df
    sparsity = estimate_sparsity(settings, reports)

    doubts = run_checks(Evidence(design, estimates, where=" in every block" if len(local) > 1 else ""))
    doubts += pilot_doubts(dataset, blocking, by_block)
    doubts += _inexact_doubts(task, local)
    if unseen := flagged(design.names, np.isnan(std_errors[1:]) & (np.nan_to_num(estimates.coef[1:]) != 0)):
        doubts.append(unseen_reason(unseen))
    doubts += bias_doubts(settings, reports, sparsity)
    return DebiasedFit(
        title="Debiased estimates",
        formula=formula,
        estimates=estimates,
        family=settings.family,
        method=method,
        pilot=pilot,
        adjust=adjust,
        blocks=blocking.describe(len(by_block)),
        sparsity=sparsity,
        nodes=nodes,
        std_errors=std_errors,
        term_df=term_df if model.cluster else None,
        cluster_columns=list(model.cluster),
        cluster_counts=counts,
        joint_cov=None if terms is None else combined.cov,
        notes=projection_notes(by_block, reports),
        max_statistics=draws.maxima(),
        _refit=functools.partial(threshold, dataset, settings.family, formula, call_record().passes),
        **fit_facts(dataset, doubts),
    )


def _nodes(design: Design, terms: str | Sequence[str] | None, bootstrap: int) -> np.ndarray:
    nodes = np.arange(1, design.width + 1) if terms is None else np.flatnonzero(design.term_mask(terms))
    if not len(nodes) or nodes[0] == 0:
        raise SubdataError("Only slopes can be debiased. Name at least one, and not the intercept.")
    if Draws.nbytes(len(nodes), bootstrap) > _MAX_DRAW_BYTES:
        raise SubdataError(
            f"The bootstrap draws would exceed {_MAX_DRAW_BYTES >> 20} MB. Lower bootstrap=, or name fewer terms=."
        )
    return nodes


def _affords_joint(nodes: int, blocks: int) -> bool:
    return nodes <= _MAX_JOINT_TERMS and blocks * LocalEstimates.joint_bytes(nodes) <= _MAX_JOINT_BYTES


def _debias_blocks(
    dataset: Dataset, blocking: Blocking, task: Debiasing
) -> tuple[dict[int, LocalEstimates | None], Draws]:
    result_bytes = LocalEstimates.nbytes(dataset.design.width, len(task.nodes), task.joint)
    step = LocalStep(functools.partial(debias_block, task), result_bytes, Draws.nbytes(len(task.nodes), task.draws))
    found = share_blocks(dataset, blocking, step, task.shares)
    by_block = {block: shares[0] and LocalEstimates.of_shares(shares) for block, shares in found.by_block.items()}
    return by_block, found.pooled


def _debias_tall_blocks(
    blocks: dict[int, tall.TallBlock], task: Debiasing
) -> tuple[dict[int, LocalEstimates | None], Draws]:
    by_block: dict[int, LocalEstimates | None] = {}
    draws = Draws.zeros(len(task.nodes), task.draws)
    for block, each in blocks.items():
        by_block[block], own_draws = debias_tall(task, block, each)
        draws.merge(own_draws)
    return by_block, draws


def _with_intercept(task: Debiasing, local: list[LocalEstimates], slopes: np.ndarray) -> Estimates:
    """The intercept is the pilots' own, taken where it is unrelated to the slopes."""
    information = [each.centre.information for each in local]
    origin = np.average([each.centre.origin for each in local], axis=0, weights=information)
    coef = np.zeros(len(origin) + 1)
    coef[0] = np.average([each.centre.intercept for each in local], weights=information) if task.intercept else np.nan
    coef[task.nodes] = slopes
    return Estimates.bare(origin, coef)


def _inexact_doubts(task: Debiasing, local: list[LocalEstimates]) -> list[Doubt]:
    inexact = sum(each.inexact for each in local)
    if not inexact:
        return []
    is_nodewise = task.method == "nodewise"
    what = "nodewise lasso did not converge" if is_nodewise else "constraints were infeasible and loosened"
    return [
        Doubt(
            ConvergenceWarning,
            f"The {what} for {inexact:,} of {len(task.nodes) * len(local):,} pairs of a term and a block.",
        )
    ]


@reported
def threshold(
    dataset: Dataset, family: Family, formula: str, earlier_passes: list, columns: np.ndarray, dropped: np.ndarray
) -> Fit:
    """Refit the terms that a debiased fit's threshold kept."""
    call_record().passes += earlier_passes
    check_dense_width(len(columns))
    record_plan(
        "The terms that the threshold kept are refitted on all rows. The first passes are those of sd.debiased."
    )
    fit = fit_dataset(OverDataset(dataset, columns), family, dataset.design.intercept)
    cluster = dataset.encoder.cluster
    ending = fit.optimum.ending.widened(columns, dataset.design.width)
    if cluster:
        narrow, clusters = clustered_refit(dataset, columns, fit, cluster, CovarianceType.MODEL)
        evidence = Evidence(
            dataset.design, narrow.widened(columns, dropped), None, ending, clusters, few_clusters_remedy=USE_GLM
        )
    else:
        audit = Audit(abstention="a refit after thresholding keeps no sample of rows")
        evidence = Evidence(dataset.design, fit.estimates().widened(columns, dropped), audit, ending)
    return Fit(
        title="Refit on the thresholded terms; the intervals assume that selection",
        formula=formula,
        estimates=evidence.estimates,
        family=family,
        cluster_columns=list(cluster),
        cluster_counts=evidence.clusters.counts if evidence.clusters else [],
        **fit_facts(dataset, run_checks(evidence)),
    )
