"""Fits that may have several predictors: the multinomial logit, and quantile regression."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...design.encoding.terms import INTERCEPT
from ...errors import SubdataError
from ..display import plots
from ..inference import DEFAULT_LEVEL
from ..prediction.predictor import Predictor
from ..stack import Stack
from .regression import Fit


@dataclass(kw_only=True, repr=False, eq=False)
class StackedFit(Fit):
    """With a ``stack``, tables are indexed by predictor and term, and text names a coefficient as ``term@which``."""

    stack: Stack | None
    cov_type: str
    converged: bool

    @property
    def _stack(self) -> Stack | None:
        return self.stack

    @property
    def _by_name(self) -> pd.DataFrame:
        return super()._table(DEFAULT_LEVEL)

    def _table(self, level: float) -> pd.DataFrame:
        table = super()._table(level)
        if self.stack is None:
            return table
        levels = [self.stack.predictors, self.design.coefficient_names()[not self.design.intercept :]]
        # With the levels in this order, pandas finds the index sorted and does not warn at a look-up.
        codes = np.indices(list(map(len, levels))).reshape(2, -1)
        return table.set_axis(pd.MultiIndex(levels, codes, names=[self.stack.name, "term"]))

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance, across all predictors. It is NaN for terms that have no standard error."""
        return super().cov.set_axis(self.table.index).set_axis(self.table.index, axis=1)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, without the intercept."""
        terms = self.coef.dropna().index.get_level_values(-1)
        return [term for term in terms.unique() if term != INTERCEPT]

    def _with_interval(self, predictor: Predictor, interval: str, level: float) -> Predictor:
        if self.stack:
            raise SubdataError(
                f"A prediction for each {self.stack.name} has no interval. Leave out interval=, or use means(at=)."
            )
        return super()._with_interval(predictor, interval, level)

    def _panels(self) -> list[plots.Panel]:
        table = self.table
        slopes = table[table.index.get_level_values(-1) != INTERCEPT].dropna(subset="estimate")
        if self.stack and len(slopes):  # Each term's estimates are drawn together.
            slopes = slopes.swaplevel().iloc[np.argsort(slopes.index.codes[1], kind="stable")]
        return [plots.intervals((slopes if len(slopes) else table).rename(index=self.design.features))]

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Covariance": self.cov_type}
        del facts["Family"]
        return facts


@dataclass(kw_only=True, repr=False, eq=False)
class MultinomialFit(StackedFit):
    """What ``sd.multinomial`` returns. An estimate is a change in an outcome's log odds against the reference.

    Attributes:
        deviance: Minus twice the log-likelihood.
        null_deviance: The same for the model without slopes.
    """

    stack: Stack
    deviance: float
    null_deviance: float

    @property
    def outcomes(self) -> list[Any]:
        """The response's values in sorted order, with the reference among them."""
        return list(self.stack.responses)

    @property
    def reference(self) -> Any:
        """The outcome that the others are compared with."""
        return self.stack.responses[self.stack.reference or 0]

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates."""
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.deviance + 2 * int((~np.isnan(self.estimates.coef)).sum())

    def _facts(self) -> dict[str, str]:
        measures = {"Deviance": self.deviance, "Null deviance": self.null_deviance, "AIC": self.aic}
        shown = {name: f"{value:.9g}" for name, value in measures.items() if not math.isnan(value)}
        return super()._facts() | {"Reference": str(self.reference)} | shown


@dataclass(kw_only=True, repr=False, eq=False)
class QuantileFit(StackedFit):
    """What ``sd.quantreg`` returns. Its predictions, means and margins are those of the quantile.

    Attributes:
        q: The quantile, or the list of them.
    """

    q: float | list[float]

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Quantile": ", ".join(f"{each:g}" for each in np.atleast_1d(self.q))}
