"""sd.penalized in the settings of Chen and Xie's Table 2."""

from dataclasses import replace

import numpy as np
import pandas as pd

import spark_subdata as sd


def selection(runs: int, design: str, family: str, n: int, p: int, blocks: int, penalties: list[str]) -> pd.DataFrame:
    """By penalty: terms selected, sensitivity, specificity, and the refit's coverage of the 30 true slopes, in %."""
    found = []
    for run in range(runs):
        frame = sd.simulate(design, n, p=p, family=family, seed=run)
        for penalty in penalties:
            fit = sd.penalized(frame, "y ~ . - id", family=family, penalty=penalty, blocks=blocks, seed=run)
            slopes = fit.table.iloc[1:]
            chosen, true = slopes["estimate"].to_numpy() != 0, slopes.iloc[:30]
            assumed = replace(fit, inference="assumed").table.iloc[1:31]
            # A missed term counts as not covered.
            covered = [((each["ci_low"] <= 0.5) & (each["ci_high"] >= 0.5)).mean() for each in (true, assumed)]
            rates = 100 * np.array([chosen[:30].mean(), 1 - chosen[30:].mean(), *covered, len(fit.warnings) > 0])
            found.append((penalty, chosen.sum(), *rates))
    columns = ["penalty", "selected", "sensitivity", "specificity", "coverage", "coverage if assumed", "warned"]
    return pd.DataFrame(found, columns=columns).groupby("penalty", sort=False).mean()
