"""The panels that results draw themselves with."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

Panel = Callable[[Any], None]

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#999999"
_MAX_TERMS = 25


def draw(panels: Sequence[Panel]) -> Any:
    """A matplotlib Figure that is no part of pyplot's state, so that it is freed like any object."""
    import matplotlib
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    # Names are text, whatever dollar signs they hold.
    with matplotlib.rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure: Any = Figure(figsize=(max(4.6 * columns, 7), 4.2 * rows), layout="constrained")
        for i, panel in enumerate(panels):
            panel(figure.add_subplot(rows, columns, i + 1))
    figure._repr_png_ = lambda: png(figure)
    return figure


def png(figure: Any) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    return image.getvalue()


def _label_rows(axes: Any, names: Sequence[Any]) -> None:
    texts = [": ".join(name) if isinstance(name, tuple) else name for name in names]
    axes.set_yticks(range(len(texts)), [text if len(text) <= 32 else text[:31] + "…" for text in texts], fontsize=8)
    axes.set_ylim(max(len(texts), 1) - 0.5, -0.5)


def strongest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """The rows with the largest statistics, then those with the largest estimates, in their own order."""
    keys = [np.nan_to_num(table[name].abs().to_numpy(), nan=-1) for name in ("estimate", "statistic") if name in table]
    return table.iloc[np.sort(np.lexsort([-key for key in keys])[:count])]


def intervals(table: pd.DataFrame) -> Panel:
    def panel(axes: Any) -> None:
        shown = strongest(table, _MAX_TERMS)
        axes.axvline(0, color=_GREY, linewidth=0.8)
        axes.hlines(np.arange(len(shown)), shown["ci_low"], shown["ci_high"], color=_BLUE)
        axes.plot(shown["estimate"], np.arange(len(shown)), "o", color=_BLUE, markersize=4)
        _label_rows(axes, shown.index)
        title = "Estimates and 95% intervals" if shown["ci_low"].notna().any() else "Estimates"
        axes.set_title(title + f"\n({len(shown)} strongest of {len(table):,})" * (len(shown) < len(table)))

    return panel


def votes(counts: pd.Series, selected: list[str], blocks: int) -> Panel:
    def panel(axes: Any) -> None:
        shown = counts[counts > 0].sort_values(ascending=False, kind="stable")
        # With many terms, show those around the border between selected and not.
        first = max(0, min(len(selected) - _MAX_TERMS // 2, len(shown) - _MAX_TERMS))
        shown = shown.iloc[first : first + _MAX_TERMS]
        axes.barh(range(len(shown)), shown, color=[_BLUE if name in selected else _GREY for name in shown.index])
        _label_rows(axes, shown.index)
        axes.set(title="Votes (selected in blue)", xlabel=f"blocks of {blocks:,}", xlim=(0, blocks))

    return panel


def _lambda_axis(axes: Any, lams: np.ndarray, chosen: float) -> np.ndarray:
    axes.axvline(math.log10(max(chosen, 1e-300)), color=_ORANGE, linestyle="--", linewidth=1)
    axes.set_xlabel("log10 lambda (chosen: dashed)")
    axes.invert_xaxis()
    return np.log10(np.maximum(lams, 1e-300))


def path(lams: np.ndarray, coefficients: np.ndarray, chosen: float) -> Panel:
    def panel(axes: Any) -> None:
        axes.plot(_lambda_axis(axes, lams, chosen), coefficients, linewidth=1)
        axes.set(title="Path in the largest block", ylabel="standardised coefficient")

    return panel


def tuning(lams: np.ndarray, scores: np.ndarray, errors: np.ndarray | None, chosen: float) -> Panel:
    def panel(axes: Any) -> None:
        axes.plot(x := _lambda_axis(axes, lams, chosen), scores, color=_BLUE)
        if errors is not None:
            axes.fill_between(x, scores - errors, scores + errors, color=_BLUE, alpha=0.2, linewidth=0)
        axes.set_title("BIC" if errors is None else "Cross-validated deviance")

    return panel


def subdata(name: str, chosen: np.ndarray, sample: np.ndarray) -> Panel:
    def panel(axes: Any) -> None:
        axes.scatter(*sample.T, s=6, color=_GREY, alpha=0.6, linewidths=0, label="uniform sample")
        axes.scatter(*chosen.T, s=6, color=_ORANGE, alpha=0.6, linewidths=0, label="subdata")
        axes.set(xlabel=name, ylabel="response")
        axes.legend(frameon=False, fontsize=8, markerscale=2)

    return panel


def spread(name: str, values: np.ndarray, row: pd.Series) -> Panel:
    def panel(axes: Any) -> None:
        finite = values[np.isfinite(values)]
        if len(finite) and np.ptp(finite) > 1e-12 * np.abs(finite).max():
            axes.hist(finite, bins=25, color=_GREY, label="subsamples")
        axes.axvspan(row["ci_low"], row["ci_high"], color=_BLUE, alpha=0.35, label="95% interval")
        axes.axvline(row["estimate"], color=_BLUE, label="debiased")
        axes.axvline(row["estimate_plain"], color=_ORANGE, linestyle="--", label="plain average")
        axes.set_title(name)
        axes.legend(frameon=False, fontsize=8)

    return panel


def null_distribution(statistic: float, title: str) -> Panel:
    def panel(axes: Any) -> None:
        z = np.linspace(-4, 4, 200)
        axes.fill_between(z, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), color=_GREY, label="under the null")
        axes.axvline(statistic, color=_ORANGE, label="observed")
        axes.set(title=title, xlabel="score statistic", ylim=(0, None))
        axes.legend(frameon=False)

    return panel
