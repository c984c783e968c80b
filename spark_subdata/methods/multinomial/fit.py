"""``sd.multinomial``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...design.columns.categories import LabelledLevel
from ...design.encoding.terms import Design
from ...design.syntax.variables import Variable
from ...engine.grouping import shown_values
from ...engine.progress import reported
from ...errors import SubdataError, check_integer, listing
from ...estimation.audit import Audit, audit_units
from ...estimation.checks import NO_CR2, Evidence, run_checks
from ...estimation.covariance import WITHOUT_LEVERAGES, CovarianceType, Estimator, covariance_among, leverage_notes
from ...estimation.facts import fit_facts
from ...estimation.likelihood import first_pass, no_weight
from ...estimation.model import MAX_DENSE_TERMS, parse_model
from ...estimation.newton import Optimum
from ...estimation.passes import OverDataset
from ...estimation.plan import NEWTON_SCANS, plan_fit_from_sample, plan_thin_levels, record_plan
from ...estimation.solving import Solver
from ...estimation.stacked import SharedTerms, with_errors
from ...estimation.thin_levels import ThinLevels
from ...kernels.families.catalogue import make_family
from ...kernels.linear.moments import Moments
from ...kernels.linear.predictor import LinearPredictor
from ...results.estimates import Estimates
from ...results.fits.stacked import MultinomialFit
from ...results.stack import Stack
from ...sources.routes import Data
from .equations import Multinomial, starting_point

# A pass's work grows as the square of their number.
MAX_OUTCOMES = 50
_WEIGHTS_ARE_COUNTS = Audit(
    "The model's covariance takes a weight for that many independent rows",
    remedy="For survey weights, pass cov='hc1'. If a weight does count identical rows, pass it as freq_weights=.",
)
# A weight below this share of the total is rounding.
_ROUNDING = 1e-13


@reported
def multinomial(
    data: Data,
    formula: str,
    *,
    reference: str | float | bool | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    cov: str = "model",
    cluster: str | Sequence[str] | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> MultinomialFit:
    """Fit a multinomial logit to all rows, by maximum likelihood.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model, whose response is a column of text or codes with up to 50 values.
        reference: The outcome that the others are compared with. By default it is the lowest.
        weights: A column of weights. Survey weights need ``cov="hc1"`` or ``cluster``.
        freq_weights: A column of whole numbers. The fit is that of a table with each row so many times.
        cov: ``"model"``, or the robust ``"hc0"`` or ``"hc1"``.
        cluster: One or two columns. Rows that share a value may be related in any way.
        seed: The seed of the sample that gives the start, and that the checks use.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The fit, whose table is indexed by outcome and term.

    Examples:
        >>> fit = sd.multinomial(sd.datasets.flights(), "origin ~ hour", reference="JFK")
        >>> fit.table[["estimate", "std_error"]]
                           estimate  std_error
        outcome term
        EWR     Intercept  0.571491   0.012692
                hour      -0.036641   0.000897
        LGA     Intercept  0.492500   0.013089
                hour      -0.041657   0.000930
    """
    cov_type = covariance_among(cov, WITHOUT_LEVERAGES, "sd.multinomial")
    # The first pass sums the products of the terms and the outcome's indicators, as least squares would.
    linear = make_family("gaussian")
    model = parse_model(
        data,
        formula,
        linear,
        weights=weights,
        offset=None,
        by=None,
        missing=missing,
        freq_weights=freq_weights,
        centres=True,
        cluster=cluster,
        has_classes=True,
    )
    if model.offset:
        raise SubdataError("sd.multinomial takes no offset(), which would move all outcomes alike. Write it as a term.")
    *others, [response] = model.formula.terms
    if reference is not None:  # Which also spares the user a warning about the declared order.
        model = replace(model, formula=replace(model.formula, terms=(*others, (replace(response, declared=()),))))
    dataset, passes = plan_fit_from_sample(model, check_integer("seed", seed, 0), 1 + NEWTON_SCANS)
    record_plan("Newton's method from a sample's fit, with a pass for each step.")
    design = replace(dataset.design, terms=dataset.design.terms[:-1])
    _check_size(dataset.design)
    first = first_pass(passes, linear, design.intercept)
    if first.moments is None:
        raise no_weight()
    terms = SharedTerms.of(design, first.moments)
    outcomes = _Outcomes.of(dataset.design, first.moments, response, reference)
    stack = Stack("outcome", outcomes.values, terms.origin, outcomes.reference)
    predictors, observations = len(stack.predictors), first.totals.rows
    passes.matrices, passes.dataset.working_values = 2 * predictors**2, predictors**2

    equations = Multinomial(terms.origin, outcomes.numbering)
    row_weight = first.totals.weight / observations
    start = starting_point(equations, terms, outcomes.counts[:, 0], row_weight, passes.sample)
    optimum, _ = Solver(passes, equations, start).solve(None if model.weight else _thin_levels(passes, terms, outcomes))
    assert optimum is not None, "every probability is possible"
    estimator = Estimator(cov_type, False, observations, observations - int(start.kept.sum()), optimum.sums.pearson)
    errors = with_errors(passes, equations, optimum, terms, estimator, model.cluster)

    is_trusted = cov_type is CovarianceType.MODEL and not model.cluster
    independence = None if model.cluster else _independence(passes, equations, optimum, design, outcomes, observations)
    evidence = Evidence(
        design,
        errors.estimates,
        _WEIGHTS_ARE_COUNTS if is_trusted and model.weight else None,
        optimum.ending,
        errors.clusters,
        independence=independence,
        trials=observations,
        few_clusters_remedy=NO_CR2,
        stack=stack,
    )
    doubts = run_checks(evidence)
    totals = outcomes.counts[:, 0]
    null_shares = totals / totals.sum() if design.intercept else 1 / len(totals)
    cells = passes.dataset.use_design(design)
    return MultinomialFit(
        title="Multinomial logit",
        formula=formula,
        estimates=errors.estimates,
        family=make_family("binomial"),
        stack=stack,
        cov_type=cov_type.label(bool(model.cluster)),
        cluster_columns=list(model.cluster),
        cluster_counts=errors.clusters.counts if errors.clusters else [],
        converged=optimum.ending.converged,
        deviance=optimum.deviance,
        null_deviance=-2 * float(special.xlogy(totals, null_shares).sum()),
        notes=leverage_notes(errors.high_leverage_rows) + evidence.notes,
        **fit_facts(dataset.use_design(design), doubts, cells),
    )


def _check_size(with_outcome: Design) -> None:
    [outcome] = with_outcome.terms[-1]
    count, width = len(outcome.level_labels), with_outcome.spans[-1][1].start
    if count > MAX_OUTCOMES:
        raise SubdataError(
            f"The response {outcome.column!r} has {count:,} values, above the limit of {MAX_OUTCOMES}. Merge the rare "
            "ones. If they are amounts or counts, use sd.glm."
        )
    if (count - 1) * (1 + width) > MAX_DENSE_TERMS:
        raise SubdataError(
            f"{count} outcomes and {1 + width:,} terms make over {MAX_DENSE_TERMS:,} coefficients. Use fewer of either."
        )


@dataclass
class _Outcomes:
    """The response's values that have weight."""

    values: list[Any]
    reference: int
    # A line for the reference and then for each predictor: the outcome's weight, and its weighted sum of each column.
    counts: np.ndarray
    numbering: LinearPredictor

    @classmethod
    def of(cls, with_outcome: Design, moments: Moments, response: Variable, named: object) -> _Outcomes:
        [part], span = with_outcome.spans[-1]
        assert part.levels is not None
        # Each outcome's indicator, as a combination of the constant and the columns.
        indicators = np.eye(1 + with_outcome.width)[1:][span]
        if part.omitted is not None:
            indicators = np.insert(indicators, part.omitted, np.eye(1 + with_outcome.width)[0] - indicators.sum(0), 0)
        counts = indicators @ moments.about(np.zeros(len(moments.origin))).products[:-1, :-1]
        present = np.flatnonzero(counts[:, 0] > _ROUNDING * moments.weight)
        levels = [LabelledLevel(part.levels[place], part.level_labels[place]) for place in present]
        if len(levels) < 2:
            raise SubdataError(
                f"The response {part.column!r} is {levels[0].label!r} in every row. Bring other outcomes."
            )
        values = list(shown_values(tuple(levels)))
        reference = _place_of(response.reference if named is None else named, values)
        order = np.append(present[reference], np.delete(present, reference))
        numbering = LinearPredictor(np.zeros(with_outcome.width), np.arange(len(order)) @ indicators[order])
        return cls(values, reference, counts[order], numbering)


def _place_of(reference: object, values: list[Any]) -> int:
    if reference is None:
        return 0
    texts = [str(value) for value in values]
    for spelling in (str(reference), f"{reference}.0", str(reference).removesuffix(".0")):
        if spelling in texts:
            return texts.index(spelling)
    raise SubdataError(f"The response has no value {reference!r} to be the reference. It has {listing(values)}.")


def _thin_levels(passes: OverDataset, terms: SharedTerms, outcomes: _Outcomes) -> ThinLevels | None:
    """Without weights, the first pass has counted each level's outcomes."""
    of_outcome = (0, outcomes.counts.shape[1] - len(terms.kept))
    is_counted = np.pad(np.append(True, terms.is_indicator[1:]), of_outcome)
    counts = np.rint(np.vstack([outcomes.counts.sum(axis=0), outcomes.counts])) * is_counted
    thin = plan_thin_levels(passes, counts, np.pad(terms.kept, of_outcome), of_classes=True)
    return thin and replace(thin, own_columns=np.tile(thin.own_columns[: len(terms.kept)], len(outcomes.values) - 1))


def _independence(
    passes: OverDataset,
    equations: Multinomial,
    optimum: Optimum,
    design: Design,
    outcomes: _Outcomes,
    observations: int,
) -> Audit | None:
    """Audit the commonest outcome against the reference. Among the rows that have either, the model is a logit."""
    number = 1 + int(np.argmax(outcomes.counts[1:, 0]))
    own = np.arange(1 + design.width) + (number - 1) * (1 + design.width)
    estimator = Estimator(CovarianceType.MODEL, False, observations, observations)
    information = estimator.information(optimum.sums.among(own), optimum.kept[own])
    estimates = Estimates.of(
        LinearPredictor(optimum.origin, optimum.coef[own]), information.inverse(), information.kept, None
    )
    sample = passes.sample and equations.decoded(passes.sample)
    if sample:
        sample = replace(
            sample, y=1.0 * (sample.y == number), weight=sample.prior_weights * np.isin(sample.y, [0, number])
        )
    return audit_units(make_family("binomial"), estimates, 1.0, sample, passes.dataset.tally.rows, design, observations)
