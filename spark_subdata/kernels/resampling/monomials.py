"""Sums of products of a few variables' powers, about a centre that can be moved afterwards."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Exponents = tuple[int, ...]


class Monomial(NamedTuple):
    """A product of variables, to find out what a function that only multiplies its arguments computes."""

    exponents: Exponents

    @classmethod
    def variable(cls, index: int, variables: int) -> Monomial:
        return cls(tuple(int(i == index) for i in range(variables)))

    def __mul__(self, other: Monomial) -> Monomial:  # type: ignore[override]
        return Monomial(tuple(map(operator.add, self.exponents, other.exponents)))


def _divisors(exponents: Exponents) -> Iterator[Exponents]:
    return itertools.product(*(range(power + 1) for power in exponents))


class Basis:
    """A list of monomials and all that divide them, by rising degree, so that the constant 1 is first."""

    def __init__(self, monomials: Iterable[Monomial]) -> None:
        closed = {divisor for monomial in monomials for divisor in _divisors(monomial.exponents)}
        self._exponents = sorted(closed, key=lambda each: (sum(each), each))
        self._places = {exponents: i for i, exponents in enumerate(self._exponents)}
        # Each monomial is an earlier one times a variable.
        self._recipe = []
        for exponents in self._exponents[1:]:
            variable = next(i for i, power in enumerate(exponents) if power)
            rest = tuple(power - (i == variable) for i, power in enumerate(exponents))
            self._recipe.append((self._places[rest], variable))
        pairs = [(whole, part) for whole in self._exponents for part in _divisors(whole)]
        self._entries = tuple(np.array([[self._places[whole], self._places[part]] for whole, part in pairs]).T)
        self._binomials = np.array([math.prod(map(math.comb, whole, part)) for whole, part in pairs])
        self._quotients = np.array([self._places[tuple(map(operator.sub, whole, part))] for whole, part in pairs])

    def __len__(self) -> int:
        return len(self._exponents)

    def place(self, monomial: Monomial) -> int:
        return self._places[monomial.exponents]

    @np.errstate(all="ignore")
    def evaluate(self, variables: np.ndarray) -> np.ndarray:
        """A line of values for each monomial, from a line for each variable."""
        values = np.empty((len(self), variables.shape[1]))
        values[0] = 1.0
        for i, (earlier, variable) in enumerate(self._recipe, start=1):
            np.multiply(values[earlier], variables[variable], out=values[i])
        return values

    def shift(self, offset: np.ndarray) -> np.ndarray:
        """The matrix that takes the monomials of x to those of x + offset, by the binomial theorem."""
        matrix = np.zeros((len(self), len(self)))
        matrix[self._entries] = self._binomials * self.evaluate(offset[:, None])[self._quotients, 0]
        return matrix


@dataclass
class MonomialSums:
    """``products`` is the sum over rows of v v', where v holds the basis's monomials of (row - centre)."""

    centre: np.ndarray
    products: np.ndarray

    @property
    def rows(self) -> int:
        return round(self.products[0, 0])

    @np.errstate(all="ignore")
    def about(self, basis: Basis, centre: np.ndarray) -> MonomialSums:
        shift = basis.shift(self.centre - centre)
        return MonomialSums(centre, shift @ self.products @ shift.T)

    def plus(self, basis: Basis, other: MonomialSums) -> MonomialSums:
        centre = np.average([self.centre, other.centre], axis=0, weights=[self.rows, other.rows])
        return MonomialSums(centre, self.about(basis, centre).products + other.about(basis, centre).products)
