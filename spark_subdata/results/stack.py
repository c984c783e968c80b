"""A model with several linear predictors over the same terms: one for each outcome, or for each quantile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..design.encoding.terms import Design
from ..errors import SubdataError, as_list, unknown_name
from .estimates import Aliasing, Estimates


@dataclass
class Stack:
    """The predictors' coefficients stand one after another in a single ``Estimates``, whose basis makes them plain."""

    name: str  # What tells the predictors apart.
    responses: list[Any]  # What is predicted: every outcome, or every quantile.
    origin: np.ndarray  # Of each predictor.
    # The place of the outcome whose predictor is zero. With one, the predictions are shares that add up to 1.
    reference: int | None = None

    @property
    def predictors(self) -> list[Any]:
        return [each for place, each in enumerate(self.responses) if place != self.reference]

    def names(self, design: Design) -> list[str]:
        """A name for each coefficient, such as ``hour@0.9``."""
        return [f"{term}@{predictor}" for predictor in self.predictors for term in design.coefficient_names()]

    def part(self, estimates: Estimates, predictor: int) -> Estimates:
        """The estimates of the predictor at this place, as if it were a model by itself."""
        size = 1 + len(self.origin)
        first = predictor * size
        own = slice(first, first + size)
        is_own = (estimates.covered >= first) & (estimates.covered < first + size)
        cov = estimates.cov[np.ix_(is_own, is_own)]
        found = Estimates(self.origin, estimates.coef[own], estimates.covered[is_own] - first, cov, estimates.df)
        if aliasing := estimates.aliasing:
            directions = aliasing.directions[:, own]
            found = replace(found, aliasing=Aliasing(directions[directions.any(axis=1)], aliasing.scales[own]))
        return found

    def coefficients(self, estimates: Estimates) -> np.ndarray:
        """A line for each response, about the origin. A dropped term and the reference have zeros."""
        lines = np.nan_to_num(estimates.coef).reshape(-1, 1 + len(self.origin))
        return lines if self.reference is None else np.insert(lines, self.reference, 0.0, axis=0)


class StackedTerms:
    """Finds coefficients by name, as a ``Design`` does. A term without ``@`` stands for those of every predictor."""

    def __init__(self, design: Design, stack: Stack) -> None:
        self._design = design
        self._stack = stack
        self._suffixes = [f"@{each}" for each in stack.predictors]

    def coefficient_names(self) -> list[str]:
        return self._stack.names(self._design)

    @property
    def named_references(self) -> np.ndarray:
        return np.tile(self._design.named_references, len(self._suffixes))

    @cached_property
    def formula_terms(self) -> dict[str, list[str]]:
        return {term: self.find_terms(term) for term in self._design.formula_terms}

    def named(self, text: str) -> list[str] | None:
        for suffix in self._suffixes:
            if isinstance(text, str) and text.endswith(suffix) and (names := self._design.named(text[: -len(suffix)])):
                return [name + suffix for name in names]
        names = self._design.named(text)
        return None if names is None else [name + suffix for suffix in self._suffixes for name in names]

    def find_terms(self, terms: str | Sequence[str]) -> list[str]:
        found: list[str] = []
        for text in as_list(terms):
            if (names := self.named(text)) is None:
                raise self._unknown(text)
            found += names
        return list(dict.fromkeys(found)) or self._design.find_terms([])

    def _unknown(self, text: str) -> SubdataError:
        stack = self._stack
        if stack.reference is not None and str(text).endswith(f"@{stack.responses[stack.reference]}"):
            return SubdataError(f"{text!r} belongs to the reference outcome, whose coefficients are 0. Leave it out.")
        return unknown_name("term", text, self.coefficient_names())
