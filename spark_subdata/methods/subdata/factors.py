"""Giving a factor's reference level, which has no column, its share of the subdata."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.columns.kinds import Kind
from ...design.encoding.terms import Design
from ...design.syntax.formula import Formula
from ...errors import SubdataError
from ...kernels.matrix.base import Matrix
from ...kernels.matrix.split import keeping

REFERENCE_VALUE = -1.0


class Factor(NamedTuple):
    """A categorical's main effect: its indicator columns, and the level that has none."""

    label: str
    columns: slice
    reference: str

    def is_reference(self, x: np.ndarray) -> np.ndarray:
        """Flag the rows of the model matrix that have the reference level."""
        return np.logical_not(x[:, self.columns].any(axis=1))

    def is_reference_in(self, x: Matrix) -> np.ndarray:
        """Flag the rows that have the reference level, without making the matrix dense."""
        is_own = np.zeros(x.width, bool)
        is_own[self.columns] = True
        return keeping(x, is_own).product(1.0 * is_own, np.zeros(x.width), 0.0) == 0

    def ranks_its_reference(self) -> bool:
        """Whether the reference level needs a ranking of its own. With two levels it is the one column's low tail."""
        return self.columns.stop - self.columns.start > 1


def factors_of(design: Design) -> list[Factor]:
    """The design's factors that have a reference level and at least one other."""
    return [
        Factor(part.label, span, part.level_labels[part.omitted])
        for (part, *others), span in design.spans
        if not others and part.omitted is not None and part.names
    ]


def ranking_values(x: np.ndarray, factors: list[Factor]) -> np.ndarray:
    """What IBOSS takes the extremes of. Each factor's first column is -1 at the reference level.

    An indicator's low tail would take rows of any other level. That column's takes the reference's.
    """
    with_three_levels = list(filter(Factor.ranks_its_reference, factors))
    if not with_three_levels:
        return x
    values = x.copy(order="F")
    for factor in with_three_levels:
        values[factor.is_reference(x), factor.columns.start] = REFERENCE_VALUE
    return values


def with_factors(selection: Formula, model: Formula) -> Formula:
    """The columns to select on, followed by any of the model's categoricals that they lack."""
    present = {term[0].expression for term in selection.terms if len(term) == 1 and term[0].kind is Kind.CATEGORY}
    lacking = [(each,) for each in model.variables if each.kind is Kind.CATEGORY and each.expression not in present]
    return replace(selection, terms=(*selection.terms, *lacking))


def require_reference_rows(design: Design, x: np.ndarray) -> None:
    """Refuse subdata without a row of some reference level. The other levels' contrasts would be against nothing."""
    for factor in factors_of(design):
        if not factor.is_reference(x).any():
            raise SubdataError(
                f"The subdata has no row of {factor.reference!r}, the reference level of {factor.label!r}. Raise k, "
                "use method='iboss', or make a common level the reference with C(column, Treatment('level'))."
            )
