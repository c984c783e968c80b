"""Results as plain text."""

import functools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_LINE_WIDTH = 100
_SMALLEST_P = 1e-300
# A larger statistic is shown by its leading digits.
_LARGE_STATISTIC = 1e6


class Summary(str):
    """Text that shows as itself at a prompt, not as a quoted string."""

    def __repr__(self) -> str:
        return str(self)


class Shown(NamedTuple):
    """What a summary or a report holds. The table's cells are text."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]
    warnings: Sequence[str]


def counted(names: Sequence[str], counts: Sequence[int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in zip(names, counts))


def strongest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """The rows with the largest statistics, then those with the largest estimates, in their own order."""
    keys = [np.nan_to_num(table[name].abs().to_numpy(), nan=-1) for name in ("estimate", "statistic") if name in table]
    return table.iloc[np.sort(np.lexsort([-key for key in keys])[:count])]


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Each number as text, with the digits that suit its column."""
    return pd.DataFrame({name: values.map(functools.partial(_cell, str(name))) for name, values in table.items()})


def _cell(column: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "NaN"
    if column.startswith("p_"):
        return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3g}"
    return f"{value:.2f}" if column == "statistic" and abs(value) < _LARGE_STATISTIC else f"{value:.6g}"


def as_text(shown: Shown) -> Summary:
    """The title, the facts, the table, and then the notes and warnings."""
    width = max(map(len, shown.facts)) + 2
    remarks = [*shown.notes, *(f"Warning: {doubt}" for doubt in shown.warnings)]
    sections = [
        shown.title,
        "\n".join(f"{name + ':':<{width}}{value}" for name, value in shown.facts.items()),
        shown.table.to_string(index_names=False),
        "\n".join(textwrap.fill(remark, _LINE_WIDTH, subsequent_indent="  ") for remark in remarks),
    ]
    return Summary("\n\n".join(section for section in sections if section))
