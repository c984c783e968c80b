"""``sd.quantreg``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...doubts import Doubt, SmallSampleWarning, VarianceWarning
from ...engine.progress import purpose, reported
from ...errors import SubdataError, check_integer, check_number, listing
from ...estimation.audit import Audit, audit_units
from ...estimation.checks import NO_CR2, Evidence, flagged, recorded, run_checks
from ...estimation.covariance import CovarianceType, Estimator, covariance_among, leverage_notes
from ...estimation.equations import Sums
from ...estimation.facts import fit_facts
from ...estimation.likelihood import first_pass, no_weight
from ...estimation.model import check_keyed_width, parse_model
from ...estimation.newton import Optimum
from ...estimation.passes import OverDataset
from ...estimation.plan import plan_fit_from_sample, record_plan
from ...estimation.solving import sums_at
from ...estimation.stacked import SharedTerms, with_errors
from ...kernels.families.catalogue import make_family
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.predictor import LinearPredictor
from ...results.estimates import Estimates
from ...results.fits.stacked import QuantileFit
from ...results.stack import Stack
from ...sources.routes import Data
from .density import QuantileEquations, survey_residuals
from .solution import Problem, QuantileSolver

MAX_QUANTILES = 20
# A quantile names columns and terms, so the last digits of one like 0.1 + 0.2 are rounded off.
_Q_DIGITS = 14
_SCANS = 6
# A term is doubted if fewer of the rows that it rests on lie beyond the quantile, and with under one it has no error.
_FEW_BEYOND = 5.0
# It is doubted if its ties span so many standard errors, and from the second number it has no error.
_STUCK = (1.0, 3.0)


@reported
def quantreg(
    data: Data,
    formula: str,
    *,
    q: float | Sequence[float] = 0.5,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    cov: str = "hc1",
    cluster: str | Sequence[str] | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> QuantileFit:
    """Fit a linear model of the response's quantile. The estimates are exact, and the errors allow for unequal spread.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        q: The quantile, between 0 and 1, or a list of up to 20.
        weights: A column of weights for the rows' losses, such as survey weights.
        freq_weights: A column of whole numbers. The fit is that of a table with each row so many times.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        cov: The robust ``"hc1"``, or ``"hc0"`` for no small-sample factor.
        cluster: One or two columns. Rows that share a value may be related in any way.
        seed: The seed of the rows that the passes hold. It changes the work, and not the estimates.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit. With a list of quantiles, its table is indexed by ``q`` and term.

    Examples:
        >>> fit = sd.quantreg(sd.datasets.flights(), "air_time ~ distance", q=0.9)
        >>> fit.table[["estimate", "std_error"]]
                    estimate  std_error
        term
        Intercept  25.249389   0.067784
        distance    0.134474   0.000073
    """
    is_stacked = isinstance(q, Iterable) and not isinstance(q, str)
    qs = _checked_quantiles(list(q) if isinstance(q, Iterable) and is_stacked else [q])
    cov_type = covariance_among(cov, [CovarianceType.HC1, CovarianceType.HC0], "sd.quantreg")
    seed = check_integer("seed", seed, 0)
    linear = make_family("gaussian")
    model = parse_model(
        data,
        formula,
        linear,
        weights=weights,
        offset=offset,
        by=None,
        missing=missing,
        freq_weights=freq_weights,
        centres=True,
        cluster=cluster,
    )
    dataset, passes = plan_fit_from_sample(model, seed, _SCANS)
    record_plan("From a sample's fit, each pass holds the rows near the fit, and the driver solves them exactly.")
    design = dataset.design
    check_keyed_width(len(qs) * design.width, "Each quantile's terms count, so fit fewer at a time, or use fewer terms")
    passes.first = first = first_pass(passes, linear, design.intercept)
    if first.moments is None:
        raise no_weight()
    terms, observations = SharedTerms.of(design, first.moments), first.totals.rows
    estimator = Estimator(cov_type, True, observations, observations - int(terms.kept.sum()))
    solver = QuantileSolver(passes, terms, np.array(qs), seed)
    coef, losses, ending = solver.solve()

    problem = solver.problem
    units = np.where(losses > 0, losses, problem.scale)
    passes.matrices, passes.summary_bytes, passes.dataset.working_values = 3 * len(qs) ** 2, 0, 2 * len(qs) ** 2
    with_intercept = SharedTerms.of(replace(design, intercept=True), first.moments)
    survey, windows = survey_residuals(passes, problem, coef, units, with_intercept)
    observation_weight = first.totals.weight / observations / problem.row_weight
    equations = QuantileEquations(problem, units, windows, observation_weight)
    sums = Sums(0.0, 0.0, np.zeros(coef.size), linalg.block_diag(*[terms.gram] * len(qs)))
    with purpose("sum the density and the scores at the estimates"):
        sums = sums_at(passes, equations, coef.ravel())[0] if model.cluster else sums
        optimum = Optimum(terms.origin, coef.ravel(), np.tile(terms.kept, len(qs)), sums, 0.0, ending)
        # The variance of a score at unit weight. Only that of a single quantile is used.
        variance = float(np.min(units**2 * problem.qs * (1 - problem.qs)))
        estimator = replace(estimator, pearson=variance * first.totals.weight)
        errors = with_errors(
            passes, equations, optimum, terms, estimator, model.cluster, is_stacked, estimator.dispersion
        )

    stack = Stack("q", qs, terms.origin) if is_stacked else None
    independence = None if model.cluster else _independence(passes, problem, terms, coef[0])
    found = (design, errors.estimates, None, ending, errors.clusters)
    evidence = Evidence(*found, independence=independence, few_clusters_remedy=NO_CR2, stack=stack)
    estimates, own_doubts = _vouched_for(errors.estimates, evidence.names, *survey.of_terms(terms))
    return QuantileFit(
        title="Quantile regression",
        formula=formula,
        estimates=estimates,
        q=qs if is_stacked else qs[0],
        stack=stack,
        cov_type=cov_type.label(bool(model.cluster)),
        cluster_columns=list(model.cluster),
        cluster_counts=errors.clusters.counts if errors.clusters else [],
        converged=ending.converged,
        notes=leverage_notes(errors.high_leverage_rows) + evidence.notes,
        **fit_facts(dataset, run_checks(evidence) + own_doubts, passes.dataset),
    )


def _checked_quantiles(given: list[object]) -> list[float]:
    qs = [float(f"{check_number('q', each, 0, 1):.{_Q_DIGITS}g}") for each in given]
    if not 0 < len(qs) <= MAX_QUANTILES or len(set(qs)) < len(qs):
        raise SubdataError(f"q must be one number, or up to {MAX_QUANTILES} different ones, not {given!r}.")
    return qs


@np.errstate(invalid="ignore")
def _vouched_for(
    estimates: Estimates, names: list[str], beyond: np.ndarray, stuck: np.ndarray
) -> tuple[Estimates, list[Doubt]]:
    """The estimates without the errors that would mislead, and the doubts about thin tails and about ties."""
    is_estimated = ~np.isnan(estimates.coef)
    of_tails, of_ties = [], []
    is_thin = is_estimated & (beyond < _FEW_BEYOND)
    if is_thin.any():
        of_tails.append(
            Doubt(
                SmallSampleWarning,
                f"Few rows lie beyond the quantile for {listing(flagged(names, is_thin))}: as few as "
                f"{beyond[is_thin].min():.2g} in effect. Those intervals may miss, and with under one row there is "
                "none. Take a q nearer to 0.5, or merge rare levels.",
            )
        )
    if tied := flagged(names, is_estimated & ~is_thin & (stuck > _STUCK[0])):
        of_ties.append(
            Doubt(
                VarianceWarning,
                f"So many rows tie with the fit that {listing(tied)} can move only in jumps. Those standard errors "
                "mislead, and the worst are left out. If the response is rounded, add uniform noise as wide as its "
                "rounding. Otherwise model the share above a value, as by sd.glm with I(y > 0).",
            )
        )
    has_none = is_estimated & ((beyond < 1) | (stuck > _STUCK[1]))
    doubts = recorded("Rows beyond the quantile", of_tails) + recorded("Ties with the fit", of_ties)
    return replace(estimates, withheld=np.union1d(estimates.withheld, np.flatnonzero(has_none))), doubts


def _independence(passes: OverDataset, problem: Problem, terms: SharedTerms, coef: np.ndarray) -> Audit | None:
    """Audit the first quantile's scores, as the residuals of a linear model."""
    sample, q = passes.sample, problem.qs[0]
    if sample:
        scores = q - (1 - np.sign(problem.residuals(coef, sample))) / 2
        sample = replace(sample, y=scores, offset=None)
    no_slopes = LinearPredictor(terms.origin, np.zeros(len(coef)))
    estimates = Estimates.of(no_slopes, Cholesky(terms.gram, terms.kept).inverse(), terms.kept, None)
    fitted = (make_family("gaussian"), estimates, 1.0, sample, passes.dataset.tally.rows)
    return audit_units(*fitted, terms.design, problem.observations)
