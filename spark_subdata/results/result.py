"""What every result has: a table, the facts of the run, and its warnings."""

from __future__ import annotations

import abc
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..sources.paths import PathLike, write_text
from .display import html, plots
from .storage import from_json, to_json

_SUMMARY_ROWS = 60


class Summary(str):
    """Text that shows as itself at a prompt, not as a quoted string."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(kw_only=True, repr=False, eq=False)
class Result(abc.ABC):
    title: str
    n_rows: int
    n_dropped: int
    passes: int
    warnings: list[str]

    @property
    @abc.abstractmethod
    def table(self) -> pd.DataFrame:
        """One row per estimate."""

    def _facts(self) -> dict[str, str]:
        dropped = f" ({self.n_dropped:,} dropped)" if self.n_dropped else ""
        return {"Rows": f"{self.n_rows:,}{dropped}", "Passes": str(self.passes)}

    def _notes(self) -> list[str]:
        return []

    def _shown(self, max_rows: int | None) -> tuple[pd.DataFrame, list[str]]:
        """The table as text, cut to its most significant rows, and the notes to go under it."""
        table, notes = self.table, self._notes()
        if max_rows is not None and len(table) > max_rows:
            notes = [f"Showing the {max_rows} most significant of {len(table):,} rows; .table has all.", *notes]
            table = plots.strongest(table, max_rows)
        return pd.DataFrame({name: _formatted(str(name), values) for name, values in table.items()}), notes

    def summary(self, *, max_rows: int | None = _SUMMARY_ROWS) -> str:
        """The facts, the table and the warnings as plain text."""
        facts = self._facts()
        width = max(map(len, facts)) + 2
        table, notes = self._shown(max_rows)
        remarks = [*notes, *(f"Warning: {doubt}" for doubt in self.warnings)]
        sections = [
            self.title,
            "\n".join(f"{name + ':':<{width}}{value}" for name, value in facts.items()),
            table.to_string(index_names=False),
            "\n".join(textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks),
        ]
        return Summary("\n\n".join(section for section in sections if section))

    def __repr__(self) -> str:
        return str(self.summary())

    @abc.abstractmethod
    def _panels(self) -> list[plots.Panel]: ...

    def plot(self) -> Any:
        """A matplotlib Figure of what suits the method."""
        return plots.draw(self._panels())

    def _repr_html_(self) -> str:
        return html.fragment(self.title, self._facts(), *self._shown(_SUMMARY_ROWS), self.warnings)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page with the facts, the plot, the whole table and the warnings."""
        body = html.fragment(self.title, self._facts(), *self._shown(None), self.warnings, plots.png(self.plot()))
        write_text(path, html.page(self.title, body))

    def save(self, path: PathLike) -> None:
        """Write versioned JSON that ``sd.load`` opens, replacing any file at ``path``."""

        write_text(path, to_json(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # A fit may refer to its data, which no pickle should drag along.

        return from_json, (to_json(self),)


def _formatted(name: str, values: pd.Series) -> pd.Series:
    def text(value: float) -> str:
        if name.startswith("p_"):
            return "<1e-300" if value < 1e-300 else f"{value:.3g}"
        return f"{value:.2f}" if name == "statistic" and abs(value) < 1e6 else f"{value:.6g}"

    return values.map(text).str.replace("nan", "NaN")
