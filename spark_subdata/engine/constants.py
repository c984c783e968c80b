"""The pass that finds what a formula needs of all rows: its curves' constants, and its label's two values."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..design.columns.categories import LabelledLevel, is_present
from ..design.columns.kinds import Kind
from ..design.columns.tally import Tally
from ..design.encoding.inputs import Inputs, cell_checksums
from ..design.syntax.expressions import Expression
from ..design.syntax.formula import Formula
from ..design.syntax.variables import Variable
from ..errors import SubdataError, listing
from ..kernels.histogram import HISTOGRAM_BINS, Histogram
from .checked_table import find_inputs
from .levels import LevelCounts
from .progress import purpose
from .scan import fold_partitions, long_batch_rows
from .source import Batch, Read, Source

_BYTES_PER_BIN = 24


class _Survey:
    """The values of curves' and labels' columns. As in R, a value counts whatever its row lacks in other columns."""

    def __init__(self, inputs: Inputs, curved: list[Expression], batches: Iterator[Batch]) -> None:
        self.histograms = {expression: Histogram() for expression in curved}
        self.labels = LevelCounts(inputs.categorical)
        self.tally = Tally()
        for batch in batches:
            inputs.read(batch.data, self.tally)
            self.tally.checksums.update(cell_checksums(inputs, batch.data))
            numbers = dict(inputs.numeric_columns(batch.data))
            for expression, histogram in self.histograms.items():
                values = expression.evaluate(numbers)
                histogram.add(values[np.isfinite(values)])
            for name in inputs.categorical:
                self.labels.add(batch.data, is_present(batch.data.column(name)))

    def merge(self, other: _Survey) -> None:
        self.tally.merge(other.tally)
        self.labels.merge(other.labels)
        for expression, histogram in self.histograms.items():
            histogram.merge(other.histograms[expression])


@purpose("find the curves' knots or the response's two values")
def with_constants(source: Source, formula: Formula) -> Formula:
    """The formula with a term for each column of a curve, and a label as 0 or 1. Either costs a pass."""
    response = formula.response
    label = response if response and response.kind is Kind.CATEGORY else None
    curves = [variable for variable in formula.variables if variable.curve]
    if not (curves or label):
        return formula
    inputs = find_inputs(source, [*curves, label] if label else curves, None, "drop")
    read = Read(inputs.names, long_batch_rows(inputs.width), as_codes=inputs.coded)
    summarize = functools.partial(_Survey, inputs, [variable.expression for variable in curves])
    survey = fold_partitions(source, read, summarize, _BYTES_PER_BIN * HISTOGRAM_BINS * len(curves) + 1)

    columns = {variable: _columns(variable, survey) for variable in formula.variables}
    terms = [each for term in formula.terms for each in itertools.product(*(columns[factor] for factor in term))]
    formula = replace(formula, terms=tuple(terms), surveyed=survey.tally)
    if label is None:
        return formula
    name = label.expression.value
    event = _event(label, survey.labels.levels(name))
    is_event = Variable(label.label, Expression("match", (name, event.value)))
    return replace(formula, response=is_event, event=f"{name} = {event.label}")


def _columns(variable: Variable, survey: _Survey) -> list[Variable]:
    if variable.curve is None:
        return [variable]
    basis = variable.curve.basis(variable.expression, survey.histograms[variable.expression], variable.label)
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
