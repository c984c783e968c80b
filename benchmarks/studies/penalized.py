"""sd.penalized in the setting of Chen and Xie's Table 1."""

import pandas as pd

import spark_subdata as sd


def lasso_votes(runs: int, blocks: list[int]) -> pd.DataFrame:
    """Table 1, by K: what more than half of the blocks chose, and what at least half did."""
    found = []
    for run in range(runs):
        frame = sd.simulate("independent", 10_000, seed=run)
        for count in blocks:
            votes = sd.penalized(frame, "y ~ . - id", blocks=count, seed=run).vote_counts
            for rule, chosen in (("more than half", 2 * votes > count), ("at least half", 2 * votes >= count)):
                found.append((rule, count, chosen.sum(), 100 * chosen[:30].mean(), 100 - 100 * chosen[30:].mean()))
    columns = ["vote", "K", "selected", "sensitivity", "specificity"]
    return pd.DataFrame(found, columns=columns).groupby(["vote", "K"]).mean()
