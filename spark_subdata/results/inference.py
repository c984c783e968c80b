"""Tests and intervals from estimates and their standard errors. A ``df`` of None means the normal distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..kernels.linear.cholesky import Cholesky

DEFAULT_LEVEL = 0.95
INTERVAL_COLUMNS = ["ci_low", "ci_high"]


def critical_value(level: float, df: float | None) -> float:
    """The half-width, in standard errors, of an interval at this confidence level."""
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def critical_values(level: float, df: np.ndarray | None) -> np.ndarray | float:
    """The ``critical_value`` for each of many degrees of freedom, of which few differ."""
    if df is None:
        return critical_value(level, None)
    distinct, places = np.unique(df, return_inverse=True)
    return -special.stdtrit(distinct, (1 - level) / 2)[places].reshape(df.shape)


def two_sided_p(statistic: np.ndarray, df: np.ndarray | float | None) -> np.ndarray:
    """The two-sided p-value, from the lower tail, which keeps its precision where 1 - cdf would round to zero."""
    lower = -np.abs(statistic)
    return 2 * (special.ndtr(lower) if df is None else special.stdtr(df, lower))


def inference_table(
    index: pd.Index, estimate: np.ndarray, std_error: np.ndarray, df: float | None, level: float
) -> pd.DataFrame:
    """The columns that every table starts with."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    margin = critical_value(level, df) * std_error
    columns = {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "p_value": two_sided_p(statistic, df),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


@dataclass(frozen=True)
class WaldTest:
    """A test's outcome. For one term ``statistic`` is z or t; for several it is chi-squared or F on ``df`` terms."""

    statistic: float
    p_value: float
    df: int
    distribution: str

    @classmethod
    def of_one(cls, statistic: float, df: float | None) -> WaldTest:
        return cls(statistic, float(two_sided_p(np.asarray(statistic), df)), 1, "normal" if df is None else "t")

    @classmethod
    def of_several(cls, gaps: np.ndarray, cov: np.ndarray, df: float | None) -> WaldTest:
        cholesky = Cholesky(cov)
        rank = cholesky.rank
        chi_squared = float(gaps @ cholesky.solve(gaps))
        if df is None:
            return cls(chi_squared, float(special.chdtrc(rank, chi_squared)), rank, "chi2")
        return cls(chi_squared / rank, float(special.fdtrc(rank, df, chi_squared / rank)), rank, "F")
