"""The panels that results draw themselves with."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .text import strongest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], None]

_BLUE = "#0072b2"
_ORANGE = "#d55e00"
_GREY = "#999999"
_OF_GROUPS = (_BLUE, _ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", _GREY)
_UPRIGHT_LABELS = 8
_MAX_LABEL = 40
_TINY_LAMBDA = 1e-300
_MAX_TERMS = 25


def draw(panels: Sequence[Panel]) -> Figure:
    """A matplotlib Figure that is no part of pyplot's state, so that it is freed like any object."""
    import matplotlib
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    # Names are text, whatever dollar signs they hold.
    with matplotlib.rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(max(4.6 * columns, 7), 4.2 * rows), layout="constrained")
        for i, panel in enumerate(panels):
            panel(figure.add_subplot(rows, columns, i + 1))
    vars(figure)["_repr_png_"] = functools.partial(png, figure)  # So that a notebook shows it.
    return figure


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _shortened(label: str) -> str:
    """The middle goes, since a term's level stands at its end."""
    half = _MAX_LABEL // 2
    return label if len(label) <= _MAX_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def _label_rows(axes: Axes, names: pd.Index) -> None:
    texts = [": ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    axes.set_yticks(range(len(texts)), [_shortened(text) for text in texts], fontsize=8)
    axes.set_ylim(max(len(texts), 1) - 0.5, -0.5)


def intervals(table: pd.DataFrame) -> Panel:
    """The strongest estimates with their intervals."""

    def panel(axes: Axes) -> None:
        shown = strongest(table, _MAX_TERMS)
        axes.axvline(0, color=_GREY, linewidth=0.8)
        axes.hlines(np.arange(len(shown)), shown["ci_low"], shown["ci_high"], color=_BLUE)
        axes.plot(shown["estimate"], np.arange(len(shown)), "o", color=_BLUE, markersize=4)
        _label_rows(axes, shown.index)
        title = "Estimates and 95% intervals" if shown["ci_low"].notna().any() else "Estimates"
        if len(shown) < len(table):
            title += f"\n({len(shown)} strongest of {len(table):,})"
        axes.set_title(title)

    return panel


def lifts(table: pd.DataFrame, is_clear: pd.Series, level: float) -> Panel:
    """An experiment's strongest lifts with their intervals. Those that are not clear are grey."""

    def panel(axes: Axes) -> None:
        shown = strongest(table.assign(color=np.where(is_clear, _BLUE, _GREY)), _MAX_TERMS)
        heights = np.arange(len(shown))
        axes.axvline(0, color="black", linewidth=0.8)
        axes.hlines(heights, 100 * shown["lift_low"], 100 * shown["lift_high"], colors=list(shown["color"]))
        axes.scatter(100 * shown["lift"], heights, c=list(shown["color"]), s=18, zorder=3)
        _label_rows(axes, shown.index)
        axes.xaxis.set_major_formatter("{x:+g}%")
        more = f"\n({len(shown)} strongest of {len(table):,})" if len(shown) < len(table) else ""
        axes.set(title=f"Lifts and {100 * level:g}% intervals{more}", xlabel="change from the control (grey: unclear)")

    return panel


def curves(means: pd.DataFrame, is_discrete: bool, response: str, level: float) -> Panel:
    """Means along the first level of their index, with a curve for each value of its other levels."""

    def panel(axes: Axes) -> None:
        column, *by = means.index.names
        parts = (
            list(means.groupby([means.index.get_level_values(i + 1) for i in range(len(by))])) if by else [((), means)]
        )
        for i, (group, own) in enumerate(parts):
            values = own.index.get_level_values(0)
            style: dict[str, Any] = {"color": _OF_GROUPS[i % len(_OF_GROUPS)]}
            low, high = (own.get(end, own["estimate"]) for end in ("ci_low", "ci_high"))
            if is_discrete:
                axes.set_xticks(
                    range(len(values)), list(map(str, values)), rotation=90 * (len(values) > _UPRIGHT_LABELS)
                )
                values = np.arange(len(values)) + (i - (len(parts) - 1) / 2) / (2 * len(parts) + 2)
                axes.vlines(values, low, high, **style)
            else:
                axes.fill_between(values, low, high, alpha=0.2, linewidth=0, **style)
            # A label that starts with an underscore would be left out of the legend.
            axes.plot(
                values, own["estimate"], "o" if is_discrete else "-", label=" " + ", ".join(map(str, group)), **style
            )
        bands = f", with {level:.0%} intervals" if "ci_low" in means and means["ci_low"].notna().any() else ""
        axes.set(title=f"Average prediction{bands}", xlabel=column, ylabel=response)
        if 1 < len(parts) <= _MAX_TERMS:
            axes.legend(title=", ".join(by), frameon=False, fontsize=8)

    return panel


def votes(counts: pd.Series, selected: list[str], blocks: int) -> Panel:
    """How many blocks chose each term."""

    def panel(axes: Axes) -> None:
        shown = counts[counts > 0].sort_values(ascending=False, kind="stable")
        # With many terms, show those around the border between selected and not.
        first = max(0, min(len(selected) - _MAX_TERMS // 2, len(shown) - _MAX_TERMS))
        shown = shown.iloc[first : first + _MAX_TERMS]
        axes.barh(range(len(shown)), shown, color=[_BLUE if name in selected else _GREY for name in shown.index])
        _label_rows(axes, shown.index)
        axes.set(title="Votes (selected in blue)", xlabel=f"blocks of {blocks:,}", xlim=(0, blocks))

    return panel


def _lambda_axis(axes: Axes, lams: np.ndarray, chosen: float) -> np.ndarray:
    axes.axvline(math.log10(max(chosen, _TINY_LAMBDA)), color=_ORANGE, linestyle="--", linewidth=1)
    axes.set_xlabel("log10 lambda (chosen: dashed)")
    axes.invert_xaxis()
    return np.log10(np.maximum(lams, _TINY_LAMBDA))


def path(lams: np.ndarray, coefficients: np.ndarray, chosen: float) -> Panel:
    """The coefficients against lambda."""

    def panel(axes: Axes) -> None:
        axes.plot(_lambda_axis(axes, lams, chosen), coefficients, linewidth=1)
        axes.set(title="Path in the largest block", ylabel="standardised coefficient")

    return panel


def tuning(lams: np.ndarray, scores: np.ndarray, errors: np.ndarray | None, chosen: float) -> Panel:
    """The BIC against lambda, or the held-out deviance where it has ``errors``."""

    def panel(axes: Axes) -> None:
        x = _lambda_axis(axes, lams, chosen)
        axes.plot(x, scores, color=_BLUE)
        if errors is not None:
            axes.fill_between(x, scores - errors, scores + errors, color=_BLUE, alpha=0.2, linewidth=0)
        axes.set_title("BIC" if errors is None else "Cross-validated deviance")

    return panel


def subdata(name: str, chosen: np.ndarray, sample: np.ndarray) -> Panel:
    """The subdata over a uniform sample. Each has two columns: the term and the response."""

    def panel(axes: Axes) -> None:
        axes.scatter(sample[:, 0], sample[:, 1], s=6, color=_GREY, alpha=0.6, linewidths=0, label="uniform sample")
        axes.scatter(chosen[:, 0], chosen[:, 1], s=6, color=_ORANGE, alpha=0.6, linewidths=0, label="subdata")
        axes.set(xlabel=name, ylabel="response")
        axes.legend(frameon=False, fontsize=8, markerscale=2)

    return panel


def bars(by_method: pd.Series, title: str, measure: str) -> Panel:
    """One figure for each of a few methods. IBOSS stands out."""

    def panel(axes: Axes) -> None:
        colors = [_BLUE if name.startswith("IBOSS") else _GREY for name in by_method.index]
        axes.bar_label(axes.bar(by_method.index, by_method, color=colors), fmt="%.2g")
        axes.set(title=title, ylabel=measure)

    return panel


def spread(name: str, values: np.ndarray, row: pd.Series) -> Panel:
    """A statistic's values in the subsamples, under its estimate and interval."""

    def panel(axes: Axes) -> None:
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
    """A statistic against the standard normal density."""

    def panel(axes: Axes) -> None:
        z = np.linspace(-4, 4, 200)
        axes.fill_between(z, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), color=_GREY, label="under the null")
        axes.axvline(statistic, color=_ORANGE, label="observed")
        axes.set(title=title, xlabel="score statistic", ylim=(0, None))
        axes.legend(frameon=False)

    return panel
