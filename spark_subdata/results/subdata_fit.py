"""A least-squares fit on selected rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ..design.tables import to_frame
from . import plots
from .fit import Fit
from .result import Result


@dataclass(kw_only=True, repr=False, eq=False)
class SubdataFit(Fit):
    method: str
    k: int
    sigma: float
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
    # The whole rows in Arrow, once saved. Until then they are fetched on demand, in Arrow and as the user gets them.
    saved_rows: pa.Table | None = None
    _fetch: Callable[[], tuple[pa.Table, Any]] | None = None

    @cached_property
    def _rows(self) -> tuple[pa.Table, Any]:
        return self._fetch() if self._fetch else (self.saved_rows, to_frame(self.saved_rows))

    @property
    def subdata(self) -> Any:
        """The selected rows, whole. Columns that the fit did not read cost one more pass, on first use."""
        return self._rows[1]

    def _complete(self) -> Result:
        return dataclasses.replace(self, saved_rows=self._rows[0]) if self._fetch else self

    def _noise(self) -> float | None:
        return self.sigma**2

    def _panels(self) -> list[plots.Panel]:
        pairs = [(name, [j, -1]) for j, name in enumerate(self.plotted_terms)]
        return super()._panels() + [
            plots.subdata(n, self.subdata_points[:, j], self.sample_points[:, j]) for n, j in pairs
        ]

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Subdata": f"{self.k:,} rows by {self.method}"}
        if self.blocks:
            facts["Blocks"] = self.blocks
        facts["Residual s.d."] = f"{self.sigma:.6g} on {self.estimates.df:,.0f} degrees of freedom"
        facts["D-efficiency"] = f"{self.d_efficiency:.3g} of the upper bound"
        if not np.isnan(self.lack_of_fit_p):
            facts["Lack of fit"] = f"p = {self.lack_of_fit_p:.3g} against a uniform sample"
        return facts

    def _notes(self) -> list[str]:
        return ["The intercept is adjusted to the means of all rows."] if self.adjusted_intercept else []
