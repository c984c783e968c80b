"""The tables and plots of docs/validation.md. Its prose is written by hand, and needs a read after a new run."""

from pathlib import Path

import pandas as pd

from .. import blocks
from . import figures

PAGE = Path("docs/validation.md")


def _beside(frame: pd.DataFrame, name: str, form: str = ".1f") -> pd.Series:
    """Our figure, with the paper's in brackets."""
    return frame.apply(lambda row: f"{row[name]:{form}} ({row[f'paper {name}']:{form}})", axis=1)


def _selection(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: _beside(frame, name) for name in ("selected", "sensitivity", "specificity")})


def _iboss_claims(frame: pd.DataFrame) -> pd.DataFrame:
    normal, mixture, n = frame.loc["normal"], frame.loc["mixture"], 1_000_000
    rows = {
        "Normal, k = 1,000: IBOSS over uniform": ("about 0.8", normal["IBOSS"][n, 1000] / normal["uniform"][n, 1000]),
        "Mixture: all of 100,000 rows over IBOSS with k = 1,000": (
            "2.4",
            mixture["all rows"][100_000, 1000] / mixture["IBOSS"][n, 1000],
        ),
        "Mixture: leverage with k = 5,000 over IBOSS with k = 200": (
            "about 10",
            mixture["leverage"][n, 5000] / mixture["IBOSS"][n, 200],
        ),
    }
    return pd.DataFrame(rows, ["paper", "ours"]).T.rename_axis("ratio of errors, n = 1,000,000")


def _jackknife(frame: pd.DataFrame) -> pd.DataFrame:
    sizes = frame.filter(like="bias ").abs() * 1000
    cells = {f"bias, {kind}": _beside(sizes, f"bias {kind}", ".2f") for kind in ("plain", "debiased")}
    cells |= {f"coverage, {kind}": _beside(frame, f"coverage {kind}") for kind in ("plain", "debiased")}
    return pd.DataFrame(cells)


def _ranges(frame: pd.DataFrame) -> pd.DataFrame:
    by_kind = frame[["coverage plain", "coverage debiased"]].groupby(lambda name: name.split("(")[0], sort=False)
    return by_kind.agg(lambda values: f"{values.min():.1f} to {values.max():.1f}").rename_axis("statistic")


def _joined_figures(frame: pd.DataFrame, digits: int = 0) -> pd.DataFrame:
    """One cell for each row, with the index's last level across the page."""
    cells = frame.apply(lambda row: " / ".join(f"{value:.{digits}f}" for value in row), axis=1)
    across = frame.index.get_level_values(-1).unique()
    return cells.unstack().reindex(index=frame.index.droplevel(-1).unique(), columns=across).fillna("")


def _over_tables(frame: pd.DataFrame) -> pd.DataFrame:
    by_method = frame.groupby("method", sort=False)
    columns = {
        "coverage": by_method["coverage"].mean(),
        "lowest on a table": by_method["coverage"].min(),
        "warned": by_method["warned"].mean(),
        "most on a table": by_method["warned"].max(),
    }
    return pd.DataFrame(columns).map("{:.1f}".format)


SHAPES = {
    "real_residuals": _joined_figures,
    "real_correct_models": _over_tables,
    "real_jackknife": _joined_figures,
    **dict.fromkeys(["panel_placebos", "panel_false_alarms", "few_treated", "advice"], _joined_figures),
    "experiment_rates": lambda frame: _joined_figures(frame, digits=1),
    **dict.fromkeys(
        ["clustered_sizes", "clustered_selection", "model_coverage", "instrument_strength"],
        lambda frame: frame.map("{:.1f}".format),
    ),
    "updates": lambda frame: frame.map(lambda value: f"{value:.2g}" if value < 10 else f"{value:.0f}"),
    "iboss_errors": _iboss_claims,
    "blockwise_errors": lambda frame: frame.div(frame["exact merge"], axis=0).iloc[:, 1:],
    "chen_xie_table_1": _selection,
    "chen_xie_table_2": lambda frame: _selection(frame).join(frame.filter(like="coverage").map("{:.1f}".format)),
    "paper_power": lambda frame: frame[["wald", "score"]],
    "jackknife_table_2": _jackknife,
    "jackknife_small_table": lambda frame: frame[["coverage plain", "coverage debiased"]],
    "jackknife_flights": _ranges,
}


def _markdown(frame: pd.DataFrame) -> str:
    def text(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    frame = frame.reset_index().astype(object)
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(text, row))} |\n" for row in rows)


def write_page(results: dict[str, pd.DataFrame]) -> None:
    blocks.fill(PAGE, {name: _markdown(SHAPES.get(name, pd.DataFrame)(frame)) for name, frame in results.items()})
    figures.draw_all(results, PAGE.parent / "figures")
