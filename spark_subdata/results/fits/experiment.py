"""The result of a randomised experiment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ..display import plots
from ..display.text import Shown, counted, strongest
from ..result import Result

TABLE_COLUMNS = [
    "metric", "arm", "control", "treatment", "estimate", "std_error", "statistic", "p_value", "p_adjusted", "ci_low",
    "ci_high", "lift", "lift_low", "lift_high",
]  # fmt: skip


@dataclass(kw_only=True, repr=False, eq=False)
class ExperimentResult(Result):
    """What ``sd.experiment`` returns."""

    arm: str
    control: str
    unit: list[str]
    by: list[str]
    adjust: list[str]
    level: float
    _unit_counts: list[tuple[str, int]]
    _null_counts: list[tuple[str, int]]
    _rows: pa.Table

    @property
    def table(self) -> pd.DataFrame:
        """A row for each metric, arm and segment.

        ``control`` and ``treatment`` are the metric in the two arms, and ``estimate`` is their difference, with its
        test and interval. ``lift`` is their ratio less 1. ``p_adjusted`` is Holm's, over the whole table.
        """
        return self._rows.to_pandas()

    @property
    def n_units(self) -> dict[str, int]:
        """The units of each arm."""
        return dict(self._unit_counts)

    @property
    def n_nulls(self) -> dict[str, int]:
        """For each metric, the rows that a null left out of it."""
        return dict(self._null_counts)

    @property
    def _by_name(self) -> pd.DataFrame:
        table = self.table
        return table.set_index([table[name].astype(str) for name in ("metric", "arm", *self.by)])

    def _facts(self) -> dict[str, str]:
        facts = {
            "Control": f"{self.arm} = {self.control}",
            "Unit": ", ".join(self.unit) or "each row",
            "Units": counted(list(self.n_units), list(self.n_units.values())),
        }
        facts |= {
            name: ", ".join(columns)
            for name, columns in [("Segments", self.by), ("Adjusted for", self.adjust)]
            if columns
        }
        return facts | super()._facts()

    def _shown(self, max_rows: int | None, exponentiate: bool = False) -> Shown:
        if exponentiate:
            self._exponentiated()
        table = whole = self._by_name
        comparisons = whole["p_value"].count()
        allowance = f", and allows for all {comparisons:,} comparisons" if comparisons > 1 else ""
        notes = [
            f"The lift is the change from the control, with its {100 * self.level:g}% interval. The verdict tests the "
            f"difference{allowance}, so it can disagree with an interval that ends near zero. An unclear one does not "
            "show that there is no effect: the interval says how large one could be."
        ]
        if max_rows is not None and len(whole) > max_rows:
            table = strongest(whole, max_rows)
            notes.insert(0, f"Showing the {max_rows} most significant of {len(whole):,} rows; .table has all.")
        is_clear = table["p_adjusted"] < 1 - self.level
        verdicts = np.select(
            [table["p_adjusted"].isna(), ~is_clear, table["estimate"] > 0], ["no test", "unclear", "higher"], "lower"
        )
        cells = {name: table[name].map(_number) for name in ("control", "treatment")}
        cells |= {
            "difference": table["estimate"].map(lambda value: _number(value, "+")),
            "lift": table["lift"].map(_percent),
            "interval": table["lift_low"]
            .map(_percent)
            .str.cat(table["lift_high"].map(_percent), sep=" to ")
            .replace("n/a to n/a", "n/a"),
            "p, adjusted": table["p_adjusted"].map(lambda p: "<0.001" if p < 0.001 else _number(round(p, 3))),
        }
        return Shown(
            self.title, self._facts(), pd.DataFrame(cells).assign(verdict=verdicts), notes + self.notes, self.warnings
        )

    def _panels(self) -> list[plots.Panel]:
        table = self._by_name
        return [plots.lifts(table, table["p_adjusted"] < 1 - self.level, self.level)]


def _number(value: float, sign: str = "") -> str:
    return "n/a" if np.isnan(value) else f"{value:{sign},.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:{sign}.4g}"


def _percent(share: float) -> str:
    return "n/a" if np.isnan(share) else f"{share:+.1%}" if abs(share) >= 0.01 else f"{share:+.2%}"
