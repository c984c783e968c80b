"""Tests and intervals from estimates and their standard errors. A ``df`` of None means the normal distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..doubts import ClusterWarning, Doubt, MissingResultWarning, announce
from ..errors import SubdataError
from .estimates import Estimates

DEFAULT_LEVEL = 0.95
INTERVAL_COLUMNS = ["ci_low", "ci_high"]
# A direction with less than this share of the largest variance has none, give or take rounding.
_SINGULAR = 1e-12
# A variance below this share of its terms' is what rounding leaves of zero.
_CANCELLED = 1e-14
# Of a test at the 5% level.
_TOLERATED_SIZE = 0.09


def critical_value(level: float, df: float | None) -> float:
    """The half-width, in standard errors, of an interval at this confidence level."""
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def critical_values(level: float, df: np.ndarray | float | None) -> np.ndarray | float:
    """The ``critical_value`` for each of many degrees of freedom, of which few may differ."""
    if not isinstance(df, np.ndarray):
        return critical_value(level, df)
    distinct, places = np.unique(df, return_inverse=True)
    return -special.stdtrit(distinct, (1 - level) / 2)[places].reshape(df.shape)


def two_sided_p(statistic: np.ndarray, df: np.ndarray | float | None) -> np.ndarray:
    """The two-sided p-value, from the lower tail, which keeps its precision where 1 - cdf would round to zero."""
    lower = -np.abs(statistic)
    return 2 * (special.ndtr(lower) if df is None else special.stdtr(df, lower))


def as_normal(statistic: np.ndarray, df: np.ndarray | None) -> np.ndarray:
    """The size of the normal statistic that has the same p-value."""
    return np.abs(statistic) if df is None else -special.ndtri(two_sided_p(statistic, df) / 2)


def delta_errors(gradients: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The delta method's standard errors. A function that the estimates do not move has none."""
    variances = np.einsum("kj,kj->k", gradients @ cov, gradients)
    return np.sqrt(np.where(variances > _CANCELLED * (gradients**2 @ np.diag(cov)), variances, np.nan))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment for all of these that are not NaN."""
    order = np.argsort(p_values, kind="stable")[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted


def inference_table(
    index: pd.Index, estimate: np.ndarray, std_error: np.ndarray, df: np.ndarray | float | None, level: float
) -> pd.DataFrame:
    """The columns that every table starts with, and ``df`` where each row has its own."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    margin = critical_values(level, df) * std_error
    columns = {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "p_value": two_sided_p(statistic, df),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(
        columns | ({"df": np.where(np.isnan(std_error), np.nan, df)} if isinstance(df, np.ndarray) else {}), index=index
    )


@dataclass(frozen=True)
class WaldTest:
    """A test's outcome.

    Attributes:
        statistic: For one term it is z or t, and for several chi-squared or F.
        p_value: The chance of a statistic so large under the null hypothesis.
        df: The number of terms that were tested.
        distribution: The name of the statistic's distribution.
        denominator_df: The degrees of freedom of t, or those of the denominator of F.
    """

    statistic: float
    p_value: float
    df: int
    distribution: str
    denominator_df: float | None = None  # Of a t or an F distribution.

    @classmethod
    def of_one(cls, statistic: float, df: float | None) -> WaldTest:
        p_value = float(two_sided_p(np.asarray(statistic), df))
        return cls(statistic, p_value, 1, "normal" if df is None else "t", df)

    @classmethod
    def of_several(cls, gaps: np.ndarray, cov: np.ndarray, df: float | None) -> WaldTest:
        """Test all the gaps, or refuse if their covariance cannot carry so many."""
        errors = np.sqrt(np.diag(cov))
        variances, axes = np.linalg.eigh(np.nan_to_num(cov / np.outer(errors, errors)))
        count, rank = len(gaps), np.count_nonzero(variances > _SINGULAR * variances[-1])
        if rank < count:
            raise too_many_to_test(count, f"their covariance has rank {rank}")
        chi_squared = float((gaps / errors @ axes) ** 2 @ (1 / variances))
        if df is None:
            return cls(chi_squared, float(special.chdtrc(count, chi_squared)), count, "chi2")
        return cls.of_ratio(chi_squared / count, count, df)

    @classmethod
    def of_ratio(cls, statistic: float, count: int, df: float) -> WaldTest:
        return cls(statistic, float(special.fdtrc(count, df, statistic)), count, "F", df)

    def widened_p(self, widening: float) -> float:
        """The p-value of a joint test, were every standard error so many times as large."""
        statistic = self.statistic / widening**2
        if self.denominator_df is None:
            return float(special.chdtrc(self.df, statistic))
        return float(special.fdtrc(self.df, self.denominator_df, statistic))


def too_many_to_test(count: int, reason: str) -> SubdataError:
    return SubdataError(f"{count} terms cannot be tested jointly, because {reason}. Test fewer at a time.")


def joint_test(estimates: Estimates, gradients: np.ndarray, gaps: np.ndarray) -> WaldTest:
    """Test several combinations of the covered coefficients. Under CR2 it is the approximate Hotelling test."""
    # The same hypothesis in orthogonal terms, since an intercept at zero can be all but a multiple of a slope.
    scales = np.sqrt(np.diag(estimates.cov))
    scales[~(scales > 0)] = 1.0
    axes, triangle = np.linalg.qr((gradients * scales).T)
    gradients, gaps = axes.T / scales, linalg.solve_triangular(triangle, gaps, trans="T")
    test = WaldTest.of_several(gaps, gradients @ estimates.cov @ gradients.T, estimates.df)
    if estimates.satterthwaite is None:
        return test
    return hotelling_test(test, estimates.satterthwaite.of_all(gradients))


def hotelling_test(test: WaldTest, wishart_df: float) -> WaldTest:
    """An F test, allowing for a covariance that has only so many degrees of freedom."""
    df = wishart_df - test.df + 1
    if df > 0:
        return WaldTest.of_ratio(test.statistic * df / wishart_df, test.df, df)
    announce(
        [
            Doubt(
                MissingResultWarning,
                f"{test.df} terms rest on too few clusters for a joint test, so it is NaN. Test fewer at a time.",
            )
        ]
    )
    return WaldTest(math.nan, math.nan, test.df, "F", math.nan)


def joint_test_doubts(test: WaldTest, clusters: float) -> list[Doubt]:
    """Doubts about a test under the usual clustered covariance, whose terms rest on so many clusters."""
    count, wishart_df = test.df, clusters - 1
    df = wishart_df - count + 1
    level = 1 - DEFAULT_LEVEL
    nominal = test.denominator_df
    critical = special.chdtri(count, level) / count if nominal is None else special.fdtri(count, nominal, 1 - level)
    # Hotelling's distribution says how often the test rejects a true hypothesis.
    if df > 0 and special.fdtrc(count, df, critical * df / wishart_df) <= _TOLERATED_SIZE:
        return []
    return [
        Doubt(
            ClusterWarning,
            f"A joint test of {count} terms that rest on about {clusters:.0f} clusters rejects too often. "
            "Test fewer, or fit by sd.glm with cov='cr2' and one cluster column, whose test allows for that.",
        )
    ]
