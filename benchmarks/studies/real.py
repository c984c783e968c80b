"""Every method on public tables."""

import numpy as np
import pandas as pd

from tests.simulations.real_coverage import jackknife_coverage, method_coverage, methods_for
from tests.simulations.real_designs import DESIGNS, public_table
from tests.simulations.subsample import MODELS, study

# A score test gives one verdict a run, where the others give a dozen.
_SCORE_TEST_FACTOR = 3


def regressions(runs: int, correct_model: bool) -> pd.DataFrame:
    """By design, noise and method."""
    found = {
        (name, noise, method): method_coverage(
            design, method, noise, runs * (_SCORE_TEST_FACTOR if method == "score_test" else 1)
        )
        for name, design in DESIGNS.items()
        for noise in (["model"] if correct_model else design.noises)
        for method in methods_for(design)
    }
    return pd.DataFrame(found).T.rename_axis(["table", "residuals", "method"])


def subsamples(runs: int) -> pd.DataFrame:
    """By model."""
    rows = {}
    for name, design in MODELS.items():
        found = study(design, runs)
        rows[name] = {
            "family": design.family,
            "coverage": 100 * found.coverage,
            "worst term": 100 * found.least_coverage,
            "squared error": found.squared_error / found.uniform_squared_error,
            "uniform_rows": found.uniform_rows,
            "warned": 100 * found.warned,
        }
    return pd.DataFrame(rows).T.rename_axis("model")


def jackknifes(runs: int) -> pd.DataFrame:
    """By table and size, for each design's response and first term."""
    pairs = {name: design.table[["y", design.signals.split()[0]]] for name, design in DESIGNS.items()}
    pairs["movies, votes"] = public_table("ggplot2movies", "movies")[["votes", "length"]]
    pairs["normal"] = pd.DataFrame(np.random.default_rng(0).standard_normal((1_000_000, 2)))
    sizes = {"400,000 rows": (400_000, None), "2,000 rows": (2_000, None), "100 groups of 100": (10_000, 100)}
    found = {
        (name, size): jackknife_coverage(pair.set_axis(["y", "x"], axis=1), runs, *rows)
        for name, pair in pairs.items()
        for size, rows in sizes.items()
    }
    return pd.DataFrame(found).T.rename_axis(["table", "size"])
