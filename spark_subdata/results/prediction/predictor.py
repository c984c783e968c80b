"""What a prediction needs of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from ...design.columns.kinds import Kind, kind_of, own_name
from ...design.columns.marks import collation_of
from ...design.columns.units import InputUnit, conversions
from ...design.encoding.encoder import Encoder
from ...design.encoding.inputs import Inputs
from ...design.encoding.terms import Design, Term
from ...design.syntax.expressions import Expression
from ...errors import SubdataError
from ...kernels.families.base import Family
from ..estimates import Estimates
from ..stack import Stack
from .effects import Effects

# An undecided change moves the predictor of an unseen combination of levels by about 1, and that of others by rounding.
UNDECIDED_MOVE = 1e-3
_ROUNDING = 1e-9


@dataclass
class Predictor:
    design: Design
    estimates: Estimates
    family: Family
    offset: Expression | None
    column: str = "prediction"
    units: Mapping[str, InputUnit] = field(default_factory=dict)
    effects: Effects | None = None
    # An interval is the linear predictor, give or take ``critical * sqrt(its variance + residual_variance)``.
    critical: float | None = None
    residual_variance: float = 0.0
    # The table's name for any input that had another at the fit.
    renamed: Mapping[str, str] = field(default_factory=dict)
    # The inputs that the table holds as another kind of time.
    conversions: Mapping[str, InputUnit] = field(default_factory=dict)
    stack: Stack | None = None  # With one, there is a column for each of its responses.

    @cached_property
    def leading(self) -> Estimates:
        """The estimates of the first predictor. All have its origin and its collinear terms."""
        return self.stack.part(self.estimates, 0) if self.stack else self.estimates

    @cached_property
    def coefficients(self) -> np.ndarray:
        """A line for each linear predictor, about the origin."""
        return self.stack.coefficients(self.estimates) if self.stack else np.nan_to_num(self.estimates.coef)[None]

    @property
    def gives_shares(self) -> bool:
        """Whether the predictions are probabilities in proportion to the predictors' exponentials."""
        return self.stack is not None and self.stack.reference is not None

    @cached_property
    def undecided(self) -> np.ndarray:
        """Changes in the coefficients that move no fitted row, where some combination of levels was never seen.

        A row that they move has no prediction, since it would depend on which of the collinear terms was dropped.
        """
        aliasing, design = self.leading.aliasing, self.design
        is_dropped = (np.isnan(self.leading.coef) & ~design.named_references)[1:]
        of_levels = any(is_dropped[span].any() for term, span in design.spans if any(part.levels for part in term))
        if aliasing is None or self.effects or not of_levels:
            return np.empty((0, 1 + design.width))
        return aliasing.directions * (np.abs(aliasing.directions * aliasing.scales) > _ROUNDING)

    @cached_property
    def used_terms(self) -> list[tuple[Term, slice]]:
        """The terms that have a coefficient, each with its columns. A sparse model does not need its other inputs."""
        is_used = np.count_nonzero(np.vstack([self.coefficients, self.undecided]), axis=0) > 0
        is_used[self.leading.covered] = True
        return [(term, span) for term, span in self.design.spans if is_used[1:][span].any()]

    @cached_property
    def encoder(self) -> Encoder:
        """An encoder for the used terms alone."""
        design = Design(tuple(term for term, _ in self.used_terms), self.design.intercept)
        return Encoder.for_prediction(design, self.offset)

    @cached_property
    def used_columns(self) -> np.ndarray:
        return np.array([j for _, span in self.used_terms for j in range(span.start, span.stop)], np.int64)

    @cached_property
    def used_cov(self) -> np.ndarray:
        """The covariance of the intercept and the used columns, with zeros where a coefficient has none."""
        size, covered = 1 + len(self.used_columns), self.estimates.covered
        if len(covered) == size:
            return self.estimates.cov
        places = np.searchsorted(np.append(0, self.used_columns + 1), covered)
        cov = np.zeros((size, size))
        cov[np.ix_(places, places)] = self.estimates.cov
        return cov

    @property
    def input_names(self) -> list[str]:
        return list(dict.fromkeys([*self.encoder.inputs.names, *(self.effects.keys if self.effects else ())]))

    @property
    def output_columns(self) -> list[str]:
        if self.stack:
            return [f"{self.column}_{response}" for response in self.stack.responses]
        return [self.column, f"{self.column}_low", f"{self.column}_high"] if self.critical else [self.column]

    def name_in_table(self, name: str) -> str:
        return self.renamed.get(name, name)

    def matched_to(self, schema: pa.Schema) -> Self:
        """Match the inputs to a table that may spell them in another case. A table that lacks one is refused."""
        renamed = {name: own_name(schema, self.name_in_table(name)) for name in self.input_names}
        check_inputs(self.encoder.inputs, schema, renamed)
        units = dict(self.units)
        if self.effects:
            for name in self.effects.keys:
                kind_of(schema, renamed[name])
            units = self.effects.units | units
        return replace(self, renamed=renamed, conversions=conversions(units, schema, renamed))

    def collated_inputs(self, schema: pa.Schema) -> list[str]:
        """The table's names for the inputs whose levels follow a collation. That is the fit's, if the fit says."""
        return [
            self.name_in_table(name)
            for name in self.input_names
            if (self.units[name].collation if name in self.units else collation_of(schema, self.name_in_table(name)))
        ]


def check_inputs(inputs: Inputs, schema: pa.Schema, renamed: Mapping[str, str] | None = None) -> None:
    """Refuse a table that lacks an input, or has it as another kind of column."""
    kinds = {name: kind_of(schema, (renamed or {}).get(name, name)) for name in inputs.names}
    for name, width in inputs.numeric.items():
        expected = Kind.NUMBER if width is None else Kind.VECTOR
        if kinds[name] is not expected:
            raise SubdataError(f"Column {name!r} was {expected.value} at the fit but is {kinds[name].value}. Cast it.")
