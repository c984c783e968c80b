"""What a prediction needs of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from ...design.columns import Kind, kind_of, own_name
from ...design.encoder import Encoder
from ...design.expressions import Expression
from ...design.inputs import Inputs
from ...design.terms import Design, Term
from ...errors import SubdataError
from ...kernels.families.base import Family
from ..estimates import Estimates


@dataclass
class Predictor:
    design: Design
    estimates: Estimates
    family: Family
    offset: Expression | None
    column: str = "prediction"
    # An interval is the linear predictor, give or take ``critical * sqrt(its variance + residual_variance)``.
    critical: float | None = None
    residual_variance: float = 0.0
    # The table's name for any input that had another at the fit.
    renamed: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def used_terms(self) -> list[tuple[Term, slice]]:
        """Those with a coefficient, each with its columns. A sparse model does not need its other inputs."""
        is_used = np.nan_to_num(self.estimates.coef) != 0
        is_used[self.estimates.covered] = True
        return [(term, span) for term, span in self.design.spans if is_used[1:][span].any()]

    @cached_property
    def encoder(self) -> Encoder:
        """Of the used terms alone."""
        design = Design(tuple(term for term, _ in self.used_terms), self.design.intercept)
        return Encoder.for_prediction(design, self.offset)

    @property
    def output_columns(self) -> list[str]:
        return [self.column, f"{self.column}_low", f"{self.column}_high"] if self.critical else [self.column]

    def name_in_table(self, name: str) -> str:
        return self.renamed.get(name, name)

    def matched_to(self, schema: pa.Schema) -> Self:
        """For a table that may spell its inputs in another case. One that lacks an input is refused."""
        inputs = self.encoder.inputs
        renamed = {name: own_name(schema, self.name_in_table(name)) for name in inputs.names}
        check_inputs(inputs, schema, renamed)
        return replace(self, renamed=renamed)


def check_inputs(inputs: Inputs, schema: pa.Schema, renamed: Mapping[str, str] | None = None) -> None:
    """Refuse a table that lacks an input, or has it as another kind of column."""
    kinds = {name: kind_of(schema, (renamed or {}).get(name, name)) for name in inputs.names}
    for name, width in inputs.numeric.items():
        expected = Kind.NUMBER if width is None else Kind.VECTOR
        if kinds[name] is not expected:
            raise SubdataError(f"Column {name!r} was {expected.value} at the fit but is {kinds[name].value}. Cast it.")
