"""A design's columns as polynomials, by which those of one coding are written in those of another."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .contrasts import ABSENT, column_sources
from .terms import Design, Part

# A column as a sum of products of variables. Each product is a set, and has a coefficient.
Polynomial = dict[frozenset, float]


def column_polynomials(design: Design, seen_by: Design | None = None) -> list[Polynomial]:
    """The constant and each column. They may be taken on only the levels that a design of the same formula has seen."""
    columns: list[Polynomial] = [{frozenset(): 1.0} if design.intercept else {}]
    for term, seen in zip(design.terms, (seen_by or design).terms):
        columns += map(_product, itertools.product(*map(_polynomials, reversed(term), reversed(seen))))
    return columns


def as_matrix(columns: Iterable[Polynomial], products: list[frozenset]) -> np.ndarray:
    """A column for each polynomial, and a row for each product."""
    return np.array([[column.get(product, 0.0) for product in products] for column in columns]).T


def recoding(old: Design, new: Design) -> sparse.csr_array:
    """Each of the new design's columns in terms of the old one's, on rows that have only the old levels.

    The constant is first in both. The new design has more levels, of which one may have become the reference.
    """
    sources = np.append(0, column_sources(old, new) + 1)
    is_added = np.append(False, sources[1:] == ABSENT + 1)
    matrix = sparse.lil_array((len(sources), 1 + old.width))
    matrix[np.flatnonzero(~is_added), sources[~is_added]] = 1.0
    columns = column_polynomials(new, seen_by=old)
    # These are an old reference level's. Any other added column is zero on the old rows.
    if implied := [place for place in np.flatnonzero(is_added) if columns[place]]:
        known = column_polynomials(old)
        products = list(dict.fromkeys(itertools.chain(*known)))
        wanted = as_matrix((columns[place] for place in implied), products)
        matrix[implied] = np.round(np.linalg.lstsq(as_matrix(known, products), wanted, rcond=None)[0]).T
    return sparse.csr_array(matrix)


def _polynomials(part: Part, seen: Part) -> list[Polynomial]:
    """A part's columns. So that any coding has one form, the first level is 1 less the others."""
    expression = part.expression
    if part.levels is not None and seen.levels is not None:
        others = [{frozenset([(expression, i)]): 1.0} for i in range(1, len(seen.levels))]
        first: Polynomial = {frozenset(): 1.0, **dict.fromkeys(itertools.chain(*others), -1.0)}
        of_level = dict(zip(seen.levels, [first, *others]))
        return [of_level.get(level, {}) for i, level in enumerate(part.levels) if i != part.omitted]
    if part.variable and expression.kind == "-":  # A boolean's or a cut's first level.
        first = {frozenset(): 1.0}
        while expression.kind == "-":
            expression, other = expression.arguments
            first[frozenset([(other, 0)])] = -1.0
        return [first]
    return [{frozenset([(expression, j)]): 1.0} for j in range(len(part.names))]


def _product(factors: tuple[Polynomial, ...]) -> Polynomial:
    return {
        frozenset().union(*(product for product, _ in summands)): math.prod(value for _, value in summands)
        for summands in itertools.product(*(factor.items() for factor in factors))
    }
