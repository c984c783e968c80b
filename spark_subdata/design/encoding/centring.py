"""Centring a number inside its interactions, and taking the coefficients back to the formula's own terms.

The product of a timestamp and a level is all but a multiple of that level, and their sums of squares cannot tell
the two apart. With the timestamp centred they can, and the model is the same if it also has the level alone.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..columns.kinds import Kind
from ..syntax.expressions import Expression, combined
from ..syntax.formula import Formula
from ..syntax.variables import Variable
from .polynomials import as_matrix, column_polynomials
from .terms import Design


def centrable(formula: Formula) -> list[Variable]:
    """The numbers that are in an interaction, and whose centring would not change the model."""

    def is_spanned(term: frozenset[Variable], stage: Formula) -> bool:
        others = [frozenset(each) for each in stage.terms] + [frozenset()] * stage.intercept
        return any(term <= other and all(each.has_levels for each in other - term) for other in others)

    def can_move(variable: Variable) -> bool:
        terms = [(frozenset(term), stage) for stage in formula.stages for term in stage.terms if variable in term]
        is_in_interaction = any(len(term) > 1 for term, _ in terms)
        return is_in_interaction and all(is_spanned(term - {variable}, stage) for term, stage in terms)

    numbers = [each for each in formula.variables if each.kind is Kind.NUMBER and not each.has_levels]
    # The columns of a curve are on a scale of their own already.
    return [each for each in numbers if not (each.curve or each.expression.matches) and can_move(each)]


def centred(formula: Formula, centres: Mapping[Variable, float]) -> Formula:
    """The formula with each of these variables less its centre."""
    moved = {
        variable: replace(
            variable, expression=combined("-", [variable.expression, Expression("number", centre)]), centre=centre
        )
        for variable, centre in centres.items()
    }
    return replace(formula, terms=tuple(tuple(moved.get(each, each) for each in term) for term in formula.terms))


def uncentring(design: Design) -> np.ndarray | None:
    """The matrix that takes the design's coefficients to those without its centres. None if it has none."""
    centres = {(part.expression, 0): part.centre for part in design.parts if part.centre}
    if not centres:
        return None
    columns = column_polynomials(design)
    products = list(dict.fromkeys(itertools.chain(*columns)))
    expanded = as_matrix(columns, products)
    basis = np.eye(len(columns))
    for variable, centre in centres.items():
        slopes = [
            [0.0 if variable in product else column.get(product | {variable}, 0.0) for column in columns]
            for product in products
        ]
        # Each column's slope in the variable is a sum or difference of other columns.
        basis -= centre * np.round(np.linalg.lstsq(expanded, slopes, rcond=None)[0]) @ basis
    return basis
