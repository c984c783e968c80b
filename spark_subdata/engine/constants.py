"""The pass that finds what a formula needs of all rows: its constants, and its label's two values."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.columns.categories import LabelledLevel, is_present
from ..design.columns.kinds import Kind
from ..design.columns.tally import Tally
from ..design.encoding.centring import centrable, centred
from ..design.encoding.inputs import Inputs, cell_checksums
from ..design.syntax.curves import Cut
from ..design.syntax.expressions import Expression, combined, number_expression
from ..design.syntax.formula import Formula
from ..design.syntax.variables import Variable
from ..doubts import Doubt, InputWarning
from ..errors import SubdataError, listing
from ..kernels.histogram import HISTOGRAM_BINS, Histogram
from ..kernels.linear.moments import Moments, add_moments
from ..kernels.matrix.dense import DenseMatrix
from .checked_table import find_inputs
from .levels import LevelCounts
from .progress import purpose
from .scan import fold_partitions, long_batch_rows
from .source import Batch, Read, Source

_BYTES_PER_BIN = 24
# A number is centred inside an interaction if its first values are so many times their range, and 1, from zero.
_FAR = 1_000
_PEEKED_ROWS = 1_000


class _Survey:
    """The values of curves' and labels' columns. As in R, a value counts whatever its row lacks in other columns."""

    def __init__(
        self, inputs: Inputs, curved: list[Expression], frequency: Variable | None, batches: Iterator[Batch]
    ) -> None:
        self.histograms = {expression: Histogram() for expression in curved}
        self.labels = LevelCounts(inputs.categorical)
        self.tally = Tally()
        for batch in batches:
            numbers = _tallied_numbers(inputs, batch, self.tally)
            for expression, histogram in self.histograms.items():
                histogram.add(*_counted_values(expression, frequency, numbers))
            for name in inputs.categorical:
                self.labels.add(batch.data, is_present(batch.data.column(name)))

    def merge(self, other: _Survey) -> None:
        self.tally.merge(other.tally)
        self.labels.merge(other.labels)
        for expression, histogram in self.histograms.items():
            histogram.merge(other.histograms[expression])


def with_constants(
    source: Source, formula: Formula, frequency: Variable | None = None, centres: bool = False
) -> Formula:
    """The formula with a term for each column of a curve, and a label as 0 or 1. Either costs a pass.

    A number that lies far from zero is centred in its interactions if the method ``centres``, and else it is doubted.
    """
    formula = _standardised(source, formula, frequency)
    peeked = first_values(source, centrable(formula))
    unseen = [variable for variable, values in peeked.items() if centres and not len(values)]
    formula, histograms = _surveyed(source, formula, frequency, unseen)
    peeked |= {variable: histograms[variable.expression].low for variable in unseen}
    far = {
        variable: float(np.median(values))
        for variable, values in peeked.items()
        if len(values) and np.abs(values).min() > _FAR * max(np.ptp(values), 1.0)
    }
    if centres:
        return centred(formula, far)
    doubts = [
        Doubt(
            InputWarning,
            f"{variable.label!r} lies far from zero, where its interactions lose their digits. "
            f"Write I({variable.label} - {centre:.0f}) in its place.",
        )
        for variable, centre in far.items()
    ]
    return replace(formula, doubts=(*formula.doubts, *doubts))


class _Spreads:
    """The moments of some expressions, each over the rows where it has a value."""

    def __init__(
        self, inputs: Inputs, expressions: list[Expression], frequency: Variable | None, batches: Iterator[Batch]
    ) -> None:
        self.moments: list[Moments | None] = [None] * len(expressions)
        self.tally = Tally()
        for batch in batches:
            numbers = _tallied_numbers(inputs, batch, self.tally)
            for i, expression in enumerate(expressions):
                values, counts = _counted_values(expression, frequency, numbers)
                if len(values):
                    self.moments[i] = add_moments(
                        self.moments[i], Moments.of(DenseMatrix(values[:, None]), None, counts)
                    )

    def merge(self, other: _Spreads) -> None:
        self.tally.merge(other.tally)
        self.moments = list(map(add_moments, self.moments, other.moments))


def _tallied_numbers(inputs: Inputs, batch: Batch, tally: Tally) -> dict[Any, Any]:
    inputs.read(batch.data, tally)
    tally.checksums.update(cell_checksums(inputs, batch.data))
    return dict(inputs.numeric_columns(batch.data))


def _counted_values(
    expression: Expression, frequency: Variable | None, numbers: dict[Any, Any]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The expression's finite values, and any frequencies of them."""
    values = expression.evaluate(numbers)
    counts = frequency.expression.evaluate(numbers) if frequency else None
    counted = np.isfinite(values) & (counts is None or counts > 0)
    return values[counted], None if counts is None else counts[counted]


@purpose("find the means and spreads for center() and scale()")
def _standardised(source: Source, formula: Formula, frequency: Variable | None) -> Formula:
    """The formula with arithmetic in place of center() and scale(). It costs a pass for each depth of them."""
    variables = [each for each in (formula.response, formula.offset, formula.trials, *formula.variables) if each]
    calls = list(dict.fromkeys(call for variable in variables for call in variable.expression.standardisers))
    if not calls:
        return formula
    arguments = [call.arguments[0] for call in calls]
    inputs = find_inputs(
        source, [*(Variable("", each) for each in arguments), *filter(None, [frequency])], None, "drop"
    )
    read = Read(inputs.names, long_batch_rows(inputs.width), as_codes=inputs.coded)
    found = fold_partitions(source, read, functools.partial(_Spreads, inputs, arguments, frequency), 100 * len(calls))
    nodes = dict(zip(calls, map(_arithmetic, calls, found.moments)))

    def resolved(variable: Any) -> Any:
        return variable and replace(variable, expression=variable.expression.replacing(nodes))

    terms = tuple(tuple(map(resolved, term)) for term in formula.terms)
    others = {name: resolved(getattr(formula, name)) for name in ("response", "offset", "trials")}
    return _standardised(source, replace(formula, terms=terms, surveyed=found.tally, **others), frequency)


def _arithmetic(call: Expression, moments: Moments | None) -> Expression:
    squares = moments.about(moments.mean).products[1, 1] if moments else 0.0
    if moments is None or not (squares > 0 or call.kind == "center"):
        raise SubdataError(f"{call.kind}() of {listing(call.columns)} has no two values that differ. Leave it out.")
    centred = combined("-", [call.arguments[0], number_expression(moments.mean[0])])
    if call.kind == "center":
        return centred
    return combined("/", [centred, number_expression(np.sqrt(squares / (moments.weight - 1)))])


def first_values(source: Source, variables: list[Variable]) -> dict[Variable, np.ndarray]:
    """Each variable's finite values in the first rows, if there is a quick look at them."""
    columns = list(dict.fromkeys(name for variable in variables for name in variable.expression.columns))
    numbers = source.first_numbers(columns, _PEEKED_ROWS) if columns else None
    found = {variable: variable.expression.evaluate(numbers) if numbers else np.empty(0) for variable in variables}
    return {variable: values[np.isfinite(values)] for variable, values in found.items()}


@purpose("find the curves' knots or the response's two values")
def _surveyed(
    source: Source, formula: Formula, frequency: Variable | None, others: list[Variable]
) -> tuple[Formula, dict[Expression, Histogram]]:
    """The formula with its curves and label resolved, and the histograms of the curves and of some ``others``."""
    response = formula.response
    label = response if response and response.kind is Kind.CATEGORY else None
    counted = [variable for variable in formula.variables if variable.curve] + others
    if not (counted or label):
        return formula, {}
    frequency = frequency if counted else None
    inputs = find_inputs(source, [each for each in (*counted, label, frequency) if each], None, "drop")
    read = Read(inputs.names, long_batch_rows(inputs.width), as_codes=inputs.coded)
    summarize = functools.partial(_Survey, inputs, [variable.expression for variable in counted], frequency)
    survey = fold_partitions(source, read, summarize, _BYTES_PER_BIN * HISTOGRAM_BINS * len(counted) + 1)

    columns = {variable: _columns(variable, survey) for variable in formula.variables}
    terms = [list(itertools.product(*(columns[factor] for factor in term))) for term in formula.terms]
    sections = tuple(sum(map(len, terms[:end])) for end in formula.sections)
    formula = replace(formula, terms=tuple(itertools.chain(*terms)), sections=sections, surveyed=survey.tally)
    if label is not None:
        name = label.expression.value
        levels = survey.labels.levels(name)
        event = _event(label, levels)
        is_event = Variable(label.label, Expression("match", (name, event.value)))
        formula = replace(formula, response=is_event, event=f"{name} = {event.label}")
        formula = replace(formula, labels=tuple(level.value for level in levels))
    return formula, survey.histograms


def _columns(variable: Variable, survey: _Survey) -> list[Variable]:
    if variable.curve is None:
        return [variable]
    given = (variable.expression, survey.histograms[variable.expression], variable.label)
    if isinstance(variable.curve, Cut):
        return [replace(variable, curve=None, bins=variable.curve.bins(*given))]
    basis = variable.curve.basis(*given)
    return [Variable(f"{variable.label}[{j}]", expression) for j, expression in enumerate(basis)]


def _event(label: Variable, levels: list[LabelledLevel]) -> LabelledLevel:
    """The value that is not the reference. That is the one named, else the one declared first, else the lower."""
    labels = [level.label for level in levels]
    if len(levels) != 2:
        raise SubdataError(
            f"The response {label.label!r} must have two values, but has {len(levels):,}: {listing(labels)}. "
            "Name the event, as in I(label == 'yes'), or cast numbers that are stored as text."
        )
    if label.reference is not None and label.reference not in labels:
        raise SubdataError(f"The response has no value {label.reference!r}. It has {listing(labels)}.")
    reference = next(each for each in (label.reference, *label.declared, *labels) if each in labels)
    return levels[1 - labels.index(reference)]
