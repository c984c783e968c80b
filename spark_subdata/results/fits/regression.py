"""A fitted regression."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...design.expressions import Expression
from ...design.terms import INTERCEPT, Design, term_label
from ...errors import SubdataError, check_choice, check_number, listing, unknown_name
from ...kernels.families.base import Family
from ...kernels.linear.least_squares import Cholesky
from ..display import plots
from ..estimates import Estimates, critical_value, inference_table, term_index, two_sided_p
from ..prediction.predictor import Predictor
from ..result import Result


@dataclass(frozen=True)
class WaldTest:
    """For one term ``statistic`` is z or t; for several it is chi-squared or F on ``df`` terms."""

    statistic: float
    p_value: float
    df: int
    distribution: str


@dataclass(kw_only=True, repr=False, eq=False)
class Fit(Result):
    formula: str
    design: Design
    estimates: Estimates
    family: Family = Family.of("gaussian")  # noqa: RUF009  It is frozen.
    offset: Expression | None = None

    def _table(self, level: float) -> pd.DataFrame:
        estimates = self.estimates
        table = inference_table(
            term_index(self.design), estimates.plain_coef(), estimates.std_errors(), estimates.df, level
        )
        return table.iloc[0 if self.design.intercept else 1 :]

    @property
    def table(self) -> pd.DataFrame:
        """By term: estimate, std_error, statistic, p_value, and the 95% interval ci_low, ci_high."""
        return self._table(0.95)

    @property
    def coef(self) -> pd.Series:
        return self.table["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance, NaN for terms that have no standard error."""
        names, terms = term_index(self.design)[self.estimates.covered], self.table.index
        return pd.DataFrame(self.estimates.plain_cov(), names, names).reindex(index=terms, columns=terms)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, without the intercept."""
        coef = self.coef
        return [term for term in coef.index[coef.notna() & (coef != 0)] if term != INTERCEPT]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self._table(check_number("level", level, 0, 1))[["ci_low", "ci_high"]]

    def wald_test(self, terms: str | Sequence[str], value: float | Sequence[float] = 0.0) -> WaldTest:
        """Test that the terms equal ``value``. A categorical or vector column stands for all its terms."""
        table, names = self.table, find_terms(self.design, terms)
        if absent := [name for name in names if np.isnan(table["std_error"].get(name, np.nan))]:
            raise SubdataError(f"There is no standard error for {listing(absent)}. Test only estimated terms.")
        values = [check_number("value", each) for each in np.ravel(value).tolist()]
        if len(values) not in (1, len(names)):
            raise SubdataError(f"There are {len(values)} values for {len(names)} terms. Give one, or one each.")
        gap, df = table.loc[names, "estimate"].to_numpy() - values, self.estimates.df
        if len(names) == 1:
            z = gap / table.loc[names, "std_error"].to_numpy()
            return WaldTest(float(z[0]), float(two_sided_p(z, df)[0]), 1, "normal" if df is None else "t")
        factor = Cholesky(self._joint_cov(names))
        statistic, rank = float(gap @ factor.solve(gap)), factor.rank
        if df is None:
            return WaldTest(statistic, float(special.chdtrc(rank, statistic)), rank, "chi2")
        return WaldTest(statistic / rank, float(special.fdtrc(rank, df, statistic / rank)), rank, "F")

    def predict(
        self, data: Any, *, interval: str | None = None, level: float = 0.95, column: str = "prediction"
    ) -> Any:
        """The same rows with the predicted mean in ``column``: null where an input is missing or a level unseen.

        On Spark this adds only SQL expressions, so it needs no Python worker and runs on streams.

        Args:
            interval: "confidence" (for the mean) or, in a linear model, "prediction" (for a new row of weight 1).
                The bounds go in ``column`` + "_low" and "_high".
        """
        predictor = self._predictor(column)
        if interval is not None:
            check_choice("interval", interval, ("confidence", "prediction"))
            estimated = np.flatnonzero(np.nan_to_num(self.estimates.coef))
            if not np.isin(estimated, self.estimates.covered).all():
                raise SubdataError("This fit has no full covariance, so it gives no intervals. Use a refit.")
            noise = self._residual_variance() if interval == "prediction" else 0.0
            if noise is None:
                raise SubdataError("Prediction intervals need sd.iboss or a linear sd.glm. Pass interval='confidence'.")
            critical = critical_value(check_number("level", level, 0, 1), self.estimates.df)
            predictor = dataclasses.replace(predictor, critical=critical, noise=noise)
        return predictor.apply(data)

    def _predictor(self, column: str) -> Predictor:
        return Predictor(self.design, self.estimates, self.family, self.offset, column)

    def _residual_variance(self) -> float | None:
        """The variance of a row about its mean, where that is one number."""
        return None

    def _panels(self) -> list[plots.Panel]:
        # The intercept is usually on another scale, and would squeeze the rest.
        table = self.table
        slopes = table[(table.index != INTERCEPT) & (table["estimate"].fillna(0) != 0)]
        return [plots.intervals(slopes if len(slopes) else table)]

    def _joint_cov(self, names: list[str]) -> np.ndarray:
        return self.cov.loc[names, names].to_numpy()

    def _facts(self) -> dict[str, str]:
        return {"Formula": self.formula, "Family": f"{self.family.name}, {self.family.link} link"} | super()._facts()


def find_terms(design: Design, terms: str | Sequence[str]) -> list[str]:
    """Term names, with each categorical, vector or interaction replaced by all of its terms."""
    known = {name: [name] for name in term_index(design)[0 if design.intercept else 1 :]}
    for term, span in zip(design.terms, design.spans):
        label = term_label(term)
        if design.names[span] != [label]:
            known.setdefault(label, []).extend(design.names[span])
    wanted = [terms] if isinstance(terms, str) else list(terms)
    for name in wanted:
        if name not in known:
            raise unknown_name("term", name, known)
    found = list(dict.fromkeys(each for name in wanted for each in known[name]))
    if not found:
        raise SubdataError("No term was named. Give at least one.")
    return found


def term_mask(design: Design, terms: str | Sequence[str]) -> np.ndarray:
    """Which entries of ``Estimates.coef`` the terms name."""
    return term_index(design).isin(find_terms(design, terms))
