"""Fits on selected rows: least squares on subdata, and a fit on an optimal subsample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from ...design.columns.tables import UserFrame, to_frame
from ..display import plots
from ..estimates import Estimates
from ..inference import critical_value
from .regression import Fit


class WholeRows(NamedTuple):
    """The selected rows with all their columns: as they are saved, and as the user gets them."""

    in_arrow: pa.Table
    delivered: UserFrame


@dataclass(kw_only=True, repr=False, eq=False)
class FitWithRows(Fit):
    """A fit that offers the rows that it rests on."""

    _fetch_rows: Callable[[], WholeRows]

    @classmethod
    def _with_rows(cls, _rows_in_arrow: pa.Table, **fields: Any) -> Self:
        """A loaded fit, which has its rows already."""
        return cls(_fetch_rows=lambda: WholeRows(_rows_in_arrow, to_frame(_rows_in_arrow)), **fields)

    @cached_property
    def _rows(self) -> WholeRows:
        return self._fetch_rows()

    @property
    def _rows_in_arrow(self) -> pa.Table:
        return self._rows.in_arrow

    @property
    def subdata(self) -> Any:
        """The selected rows, whole. Columns that the fit did not read cost one more pass, on first use."""
        return self._rows.delivered


@dataclass(kw_only=True, repr=False, eq=False)
class SubdataFit(FitWithRows):
    """What ``sd.iboss`` returns.

    Attributes:
        k: The rows that were selected.
        sigma: The residuals' standard deviation.
        lack_of_fit_p: The p-value of the test that the subdata and a uniform sample agree.
        d_efficiency: How near the subdata come to the most informative rows that the columns' ranges allow, from 0 to
            1.
    """

    method: str
    k: int
    sigma: float
    cov_type: str = "model"
    adjusted_intercept: bool
    # The determinant's share of the paper's upper bound, per parameter.
    d_efficiency: float
    # Of the test that the subdata and a uniform sample follow one model. NaN where it does not apply.
    lack_of_fit_p: float
    blocks: str | None
    # A few columns of the subdata and of the uniform sample, then the response, for the plot.
    plotted_terms: list[str]
    subdata_points: np.ndarray
    sample_points: np.ndarray

    def _residual_variance(self) -> float | None:
        return self.sigma**2

    def _panels(self) -> list[plots.Panel]:
        panels = super()._panels()
        for j, name in enumerate(self.plotted_terms):
            term_and_response = [j, -1]
            subdata = self.subdata_points[:, term_and_response]
            sample = self.sample_points[:, term_and_response]
            panels.append(plots.subdata(name, subdata, sample))
        return panels

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Subdata": f"{self.k:,} rows by {self.method}"}
        if self.blocks:
            facts["Blocks"] = self.blocks
        facts["Covariance"] = self.cov_type
        facts["Residual s.d."] = f"{self.sigma:.6g} on {self.estimates.df:,.0f} degrees of freedom"
        facts["D-efficiency"] = f"{self.d_efficiency:.3g} of the upper bound"
        if not np.isnan(self.lack_of_fit_p):
            facts["Lack of fit"] = f"p = {self.lack_of_fit_p:.3g} against a uniform sample"
        return facts

    def _notes(self) -> list[str]:
        return ["The intercept is adjusted to the means of all rows."] if self.adjusted_intercept else []


@dataclass(kw_only=True, repr=False, eq=False)
class SubsampleFit(FitWithRows):
    """What ``sd.subsample`` returns. Its errors, tests and predictions' intervals are about the population.

    Its table also has ``all_rows_error``, ``all_rows_low`` and ``all_rows_high``, which are about the fit on all rows.

    Attributes:
        k: The rows that were drawn.
        uniform_rows: How many uniform rows would have been as precise.
        converged: Whether the steps reached the solution.
    """

    # The same estimates, with the covariance that comes of the draw alone.
    draw_estimates: Estimates
    k: int
    pilot_size: int
    # The size of a uniform sample that would have been as precise, on average over the fitted values.
    uniform_rows: float
    converged: bool

    def _table(self, level: float) -> pd.DataFrame:
        table = super()._table(level)
        error = self.draw_estimates.std_errors()[not self.design.intercept :]
        margin = critical_value(level, self.draw_estimates.df) * error
        return table.assign(
            all_rows_error=error, all_rows_low=table["estimate"] - margin, all_rows_high=table["estimate"] + margin
        )

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {
            "Subdata": f"{self.k:,} rows, of which {self.pilot_size:,} are the pilot",
            "As precise as": f"{self.uniform_rows:,.0f} uniform rows",
        }

    def _notes(self) -> list[str]:
        return ["std_error and its interval are about the population; all_rows_*, about the fit on all rows."]
