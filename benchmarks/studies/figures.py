"""The plots of docs/validation.md."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


def _figure(rows: int, columns: int, width: float = 11.0, **sharing: object) -> tuple[Figure, object]:
    figure = Figure(figsize=(width, 2.7 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def iboss(errors: pd.DataFrame) -> Figure:
    figure, axes = _figure(2, 5)
    for (top, bottom), case in zip(axes.T, errors.index.unique("case")):
        style = {"loglog": True, "marker": "o", "legend": False}
        errors.loc[case].xs(1000, level="k").plot(ax=top, title=case, xlabel="n, with k = 1,000", **style)
        errors.loc[case].xs(1_000_000, level="n").plot(ax=bottom, xlabel="k, with n = 1,000,000", **style)
        bottom.set_xticks([200, 1000, 5000], ["200", "1,000", "5,000"])
        bottom.tick_params(axis="x", which="minor", labelbottom=False)
    figure.supylabel("Mean squared error of the slopes")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def blockwise(errors: pd.DataFrame) -> Figure:
    figure, axes = _figure(1, 5)
    for ax, (case, row) in zip(axes, errors.iterrows()):
        ax.plot([2, 5, 10], row[["B = 2", "B = 5", "B = 10"]], marker="o", label="divide and conquer")
        ax.axhline(row["exact merge"], color="C2", label="exact merge")
        ax.set(title=case, xlabel="Blocks", xticks=[2, 5, 10], ylim=(0, 1.15 * row.iloc[:-1].max()))
        ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    figure.supylabel("Mean squared error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def selection(first: pd.DataFrame, second: pd.DataFrame) -> Figure:
    figure, (left, *others) = _figure(1, 3)
    for vote, rows in first.groupby("vote"):
        rows.droplevel("vote")["selected"].plot(ax=left, marker="o", label=f"ours, {vote}")
    rows.droplevel("vote")["paper selected"].plot(ax=left, style="ks--", label="paper")
    left.set(title="Table 1", ylabel="Terms selected, of 30 true", ylim=(0, None), xticks=[1, 2, 4, 6])
    left.legend(fontsize="small")
    for ax, name in zip(others, ("sensitivity", "specificity")):
        ax.axline((100, 100), slope=1, color="grey", linewidth=0.8)
        for is_split, rows in second.groupby(second.index.get_level_values("K") > 1):
            ax.scatter(rows[f"paper {name}"], rows[name], alpha=0.7, label="split" if is_split else "K = 1")
        ax.set(title=f"Table 2, {name} (%)", xlabel="Paper", ylabel="Ours")
        ax.legend(fontsize="small")
    return figure


def debiasing(size: pd.DataFrame, power: pd.DataFrame, errors: pd.DataFrame) -> Figure:
    figure, (left, middle, right) = _figure(1, 3)
    size[["wald", "score"]].plot(ax=left, logx=True, marker="o", title="Rejections of a true null (%)", ylim=(0, None))
    left.axhline(5, color="grey", linewidth=0.8)
    power["wald"].unstack("effect").plot(ax=middle, marker="o", title="Power of the Wald test (%)", ylim=(0, 105))
    errors.plot(ax=right, marker="o", title="L2 error", ylim=(0, None))
    return figure


def jackknife(table: pd.DataFrame) -> Figure:
    figure, ax = _figure(1, 1, width=6.0)
    for colour, kind in (("C0", "debiased"), ("C1", "plain")):
        ax.plot(table.loc[50, f"coverage {kind}"], color=colour, marker="o", label=kind)
        ax.plot(table.loc[50, f"paper coverage {kind}"], "s--", color=colour, fillstyle="none", label=f"{kind}, paper")
    ax.set(xlabel="Subsamples of 50 rows", ylabel="Coverage (%)")
    ax.legend()
    return figure


def draw_all(results: dict[str, pd.DataFrame], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for draw, names in {
        iboss: ["iboss_errors"],
        blockwise: ["blockwise_errors"],
        selection: ["chen_xie_table_1", "chen_xie_table_2"],
        debiasing: ["paper_size", "paper_power", "thresholding"],
        jackknife: ["jackknife_table_2"],
    }.items():
        if set(names) <= set(results):
            draw(*(results[name] for name in names)).savefig(folder / f"{draw.__name__}.png", dpi=90)
