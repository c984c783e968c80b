"""Debiased estimates, their multiple-testing adjustment, and the sparse estimator that follows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...design.encoding.terms import INTERCEPT
from ...errors import SubdataError, check_choice, check_number
from ...sources.routes import Data
from ..averaging.tables import Averaging
from ..estimates import Estimates
from ..inference import DEFAULT_LEVEL, WaldTest, as_normal, delta_errors, holm, hotelling_test, inference_table
from ..prediction.predictor import Predictor
from .regression import Fit

ADJUSTMENTS = ("holm", "bh", "bootstrap")
_SIGNIFICANT = 0.05


@dataclass(kw_only=True, repr=False, eq=False)
class DebiasedFit(Fit):
    """What ``sd.debiased`` returns.

    Attributes:
        blocks: The number of blocks that were used.
        sparsity: The estimated number of terms that matter.
    """

    method: str
    pilot: str
    adjust: str
    blocks: str
    sparsity: int
    nodes: np.ndarray  # The entries of the coefficients that were debiased.
    std_errors: np.ndarray
    joint_cov: np.ndarray | None
    max_statistics: np.ndarray
    cutoff: float | None = None  # Of the statistics, once thresholded.
    term_df: np.ndarray | None = None  # Under clusters, the degrees of freedom of each standard error.
    _refit: Callable[[np.ndarray, np.ndarray], Fit] | None = None

    @property
    def _is_whole(self) -> bool:
        return len(self.nodes) == self.design.width

    def _table(self, level: float) -> pd.DataFrame:
        estimate = self.estimates.plain_coef()
        table = inference_table(self._coefficient_index, estimate, self.std_errors, self.term_df, level)
        return table.iloc[np.append(0, self.nodes) if self._is_whole and self.design.intercept else self.nodes]

    @property
    def table(self) -> pd.DataFrame:
        """The usual columns and, for the slopes, ``p_adjusted``."""
        return super().table if self.cutoff else super().table.assign(p_adjusted=self.p_adjusted())

    def p_adjusted(self, method: str | None = None) -> pd.Series:
        """Adjust the p-values for the number of terms that were tested.

        Args:
            method: ``"holm"``, ``"bh"`` or ``"bootstrap"``. By default it is the fit's own.

        Returns:
            A p-value for each slope.
        """
        method = method or self.adjust
        check_choice("method", method, ADJUSTMENTS)
        if self.cutoff:
            raise SubdataError("A thresholded fit has no adjusted p-values. Ask the fit that it came from.")
        table = self._table(DEFAULT_LEVEL)
        p = table["p_value"].iloc[-len(self.nodes) :].dropna().sort_values(kind="stable")
        ranks = np.arange(1, len(p) + 1)
        if method == "holm":
            adjusted = holm(p.to_numpy())
        elif method == "bh":
            adjusted = np.minimum.accumulate((p.to_numpy() * len(p) / ranks)[::-1])[::-1]
        else:
            maxima = np.sort(self._maxima())
            exceeding = len(maxima) - np.searchsorted(maxima, self._normal_statistics[p.index])
            adjusted = np.maximum((exceeding + 1) / (len(maxima) + 1), p.to_numpy())
        return pd.Series(np.minimum(adjusted, 1.0), p.index, name="p_adjusted").reindex(table.index)

    @property
    def _normal_statistics(self) -> pd.Series:
        """Each coefficient's statistic, on the scale of the bootstrap's."""
        with np.errstate(all="ignore"):
            statistic = self.estimates.plain_coef() / self.std_errors
        return pd.Series(as_normal(statistic, self.term_df), self._coefficient_index)

    def _least_df(self, names: list[str]) -> float:
        assert self.term_df is not None
        return float(self.term_df[self._coefficient_index.get_indexer(names)].min(initial=np.inf))

    def _maxima(self) -> np.ndarray:
        if not len(self.max_statistics):
            raise SubdataError("This fit has no bootstrap draws. Fit again with bootstrap=500.")
        return self.max_statistics

    @property
    def selected(self) -> list[str]:
        """The terms with ``p_adjusted`` below 0.05; once thresholded, those that remain."""
        return super().selected if self.cutoff else list(self.table.query(f"p_adjusted < {_SIGNIFICANT}").index)

    @property
    def cov(self) -> pd.DataFrame:
        """Covariances between terms are known only for terms named in ``terms=``. The others are NaN."""
        table = self._table(DEFAULT_LEVEL)
        cov = np.full((len(table), len(table)), np.nan)
        if self.joint_cov is not None:
            cov[-len(self.nodes) :, -len(self.nodes) :] = self.joint_cov
        np.fill_diagonal(cov, table["std_error"] ** 2)
        return pd.DataFrame(cov, table.index, table.index)

    def _joint_cov(self, names: list[str]) -> np.ndarray:
        if len(names) > 1 and (self.joint_cov is None or INTERCEPT in names):
            raise SubdataError(
                "A joint test or contrast needs covariances. Fit again with terms= naming at most 200 slopes."
            )
        return self.cov.loc[names, names].to_numpy()

    def _joint_test(self, names: list[str], gaps: np.ndarray) -> WaldTest:
        if self.term_df is None:
            return WaldTest.of_several(gaps, self._joint_cov(names), None)
        df = self._least_df(names)
        return hotelling_test(WaldTest.of_several(gaps, self._joint_cov(names), df), df)

    def _contrast_table(
        self, index: pd.Index, values: np.ndarray, jacobian: pd.DataFrame, level: float
    ) -> pd.DataFrame:
        own = [slopes[slopes != 0] for _, slopes in jacobian.iterrows()]
        errors = [delta_errors(slopes.to_numpy()[None], self._joint_cov(list(slopes.index)))[0] for slopes in own]
        df = None if self.term_df is None else np.array([self._least_df(list(slopes.index)) for slopes in own])
        return inference_table(index, values, np.array(errors), df, level)

    def _averaging(self, data: Data | None, level: float) -> Averaging:
        self._require_whole("average")
        return super()._averaging(data, level)

    def _require_whole(self, action: str) -> None:
        if not self._is_whole:
            raise SubdataError(f"To {action}, every term needs an estimate. Fit again without terms=.")

    def _predictor(self, column: str) -> Predictor:
        self._require_whole("predict")
        return super()._predictor(column)

    def threshold(self, *, level: float = 0.95, refit: bool = False) -> Fit:
        """Zero each term that lies within the bootstrap's band for the largest error.

        Args:
            level: The probability that no term survives which is truly zero.
            refit: Whether to fit the survivors again on all rows, which reads the data.

        Returns:
            The sparse fit.
        """
        self._require_whole("threshold")
        cutoff = float(np.quantile(self._maxima(), check_number("level", level, 0, 1)))
        coef = self.estimates.coef.copy()
        small = np.append(False, self._normal_statistics.to_numpy()[1:] < cutoff)  # A term with no error stays.
        coef[small] = 0.0
        if refit:
            if self._refit is None:
                raise SubdataError("A loaded fit has no data to refit. Pass its threshold().selected to sd.glm.")
            return self._refit(np.flatnonzero(np.nan_to_num(coef[1:])), np.isnan(coef[1:]))
        return dataclasses.replace(
            self,
            title="Thresholded debiased estimates",
            estimates=Estimates.bare(self.estimates.origin, coef),
            std_errors=np.append(np.nan, np.where(small, np.nan, self.std_errors)[1:]),
            joint_cov=None,
            cutoff=cutoff,
        )

    def _facts(self) -> dict[str, str]:
        last = {"Threshold": f"{self.cutoff:.3g} standard errors"} if self.cutoff else {"Adjusted by": self.adjust}
        method = f"{self.method}, from the {self.pilot} pilot"
        return (
            super()._facts() | {"Blocks": self.blocks, "Method": method, "Sparsity": f"about {self.sparsity:,}"} | last
        )
