"""A fit on an optimal subsample."""

from dataclasses import dataclass

import pandas as pd

from ..estimates import Estimates
from ..inference import critical_value
from .subdata import FitWithRows


@dataclass(kw_only=True, repr=False, eq=False)
class SubsampleFit(FitWithRows):
    """What ``sd.subsample`` returns. Its errors, tests and predictions' intervals are about the population."""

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
        margin = critical_value(level, self.estimates.df) * error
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
