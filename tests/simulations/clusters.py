"""Experiments that randomise users, on real ratings."""

import numpy as np
import pandas as pd

import spark_subdata as sd
from tests.simulations.real_designs import public_table

_RELATIVE_LIFT = sd.stats.custom(
    ["rating * treated", "treated", "rating * (1 - treated)"],
    lambda of_treated, share, of_others: (of_treated / share) / (of_others / (1 - share)) - 1,
    name="lift",
)
TESTS = {
    "glm": lambda rows: sd.glm(rows, "rating ~ treated", cluster="userId"),
    "jackknife": lambda rows: sd.jackknife(rows, _RELATIVE_LIFT, cluster="userId"),
    "unclustered": lambda rows: sd.glm(rows, "rating ~ treated", cov="hc1"),
}


def a_a_experiment(seed: int) -> pd.DataFrame:
    """The treatment does nothing."""
    ratings = public_table("dslabs", "movielens")[["rating", "userId"]]
    is_treated = np.random.default_rng(seed).integers(2, size=ratings["userId"].max() + 1)
    return ratings.assign(treated=is_treated[ratings["userId"]])


def a_a_rejections(method: str, runs: int) -> float:
    return float(
        np.mean([TESTS[method](a_a_experiment(seed)).table["p_value"].iloc[-1] < 0.05 for seed in range(runs)])
    )


def warned_share(runs: int, users: int = 300) -> float:
    """Of experiments on so many of the real users, whose numbers of ratings are very uneven."""
    warned = []
    for seed in range(runs):
        rows = a_a_experiment(seed)
        drawn = np.random.default_rng(seed).choice(rows["userId"].unique(), users, replace=False)
        warned.append(bool(TESTS["glm"](rows[rows["userId"].isin(drawn)]).warnings))
    return float(np.mean(warned))
