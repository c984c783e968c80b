"""Each regression method on real designs: whether it is right, or warns, and whether its advice then helps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import spark_subdata as sd

from .real_designs import RealDesign

# IBOSS needs a table much larger than its 1,000 rows.
IBOSS_ROWS = 30_000
METHODS: dict[str, Callable[..., Any]] = {
    "glm": sd.glm,
    "penalized": sd.penalized,
    "penalized, split": lambda *args, **options: sd.penalized(*args, inference="split", **options),
    "debiased": lambda *args, **options: sd.debiased(*args, bootstrap=0, **options),
    "score_test": sd.score_test,
    "iboss": lambda *args, family, **options: sd.iboss(*args, **options),
}
# The arguments that a warning may name, in its own words.
ADVICE = {
    "cov='hc1'": {"cov": "hc1"},
    "method='uniform'": {"method": "uniform"},
    "subsamples='all'": {"subsamples": "all"},
}
COLUMNS = ["coverage", "warned", "wrong and silent", "coverage on advice"]


def doubts_of(result: Any) -> list[str]:
    return [text for text in result.warnings if not text.startswith("Dropped")]


def covered(table: pd.DataFrame, truth: Any) -> float:
    """The share of the intervals shown that hold the truth."""
    holds = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
    return holds[table["ci_low"].notna()].mean()


def judged(call: Callable[..., Any], coverage: Callable[[Any], float]) -> list[float]:
    """One run's ``COLUMNS``. The call is repeated with what its warnings advise, for as long as that is new."""
    result = call()
    first = coverage(result)
    warned = bool(doubts_of(result))
    options: dict[str, Any] = {}
    while True:
        text = " ".join(doubts_of(result))
        advised = options | {
            name: value for words, each in ADVICE.items() if words in text for name, value in each.items()
        }
        if advised == options:
            return [first, warned, (1 - first) * (not warned), coverage(result)]
        options = advised
        result = call(**options)


def _one_run(design: RealDesign, method: str, noise: str, seed: int) -> list[float]:
    frame, truth = design.draw(noise, seed, IBOSS_ROWS if method == "iboss" else None)
    options = {"family": design.family, "seed": seed}
    if method == "score_test":
        term = truth.index[1 + seed % (len(truth) - 1)]
        options |= {"term": term, "value": truth[term]}

    def coverage(result: Any) -> float:
        if method == "score_test":
            return float(result.p_value >= 0.05)
        return covered(result.table, truth.reindex(result.table.index))

    return judged(lambda **advised: METHODS[method](frame, design.formula, **options, **advised), coverage)


def method_coverage(design: RealDesign, method: str, noise: str, runs: int) -> pd.Series:
    """The ``COLUMNS``, in percent."""
    found = [_one_run(design, method, noise, seed) for seed in range(runs)]
    return pd.Series(100 * np.nanmean(found, axis=0), COLUMNS)


def methods_for(design: RealDesign) -> list[str]:
    return [method for method in METHODS if design.family == "gaussian" or method != "iboss"]


def jackknife_coverage(pair: pd.DataFrame, runs: int, rows: int, group_rows: int | None = None) -> pd.Series:
    """The ``COLUMNS`` for the mean and spread of y and its slope on x, in tables resampled from these two columns."""
    x, y = pair["x"].to_numpy(float), pair["y"].to_numpy(float)
    statistics = [sd.stats.mean("y"), sd.stats.std("y"), sd.stats.slope("y", "x")]
    truth = np.array([y.mean(), y.std(), np.polyfit(x, y, 1)[0]])
    if group_rows:
        statistics, truth = statistics[:1], truth[:1]
    found = []
    for seed in range(runs):
        drawn = np.random.default_rng(seed).integers(len(y), size=rows)
        frame = pd.DataFrame({"x": x[drawn], "y": y[drawn], "g": np.arange(rows) // (group_rows or rows)})

        def call(frame: pd.DataFrame = frame, seed: int = seed, **advised: Any) -> Any:
            return sd.jackknife(frame, statistics, by="g" if group_rows else None, seed=seed, **advised)

        found.append(judged(call, lambda result: covered(result.table, np.resize(truth, len(result.table)))))
    return pd.Series(100 * np.nanmean(found, axis=0), COLUMNS)
