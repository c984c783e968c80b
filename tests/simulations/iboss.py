"""sd.iboss: coverage of its intervals."""

import numpy as np
import pandas as pd

import spark_subdata as sd


def coverage(runs: int, n: int, p: int, k: int, **options: object) -> tuple[pd.Series, float]:
    """Each term's coverage on lognormal covariates, and the share of runs with a lack-of-fit warning."""
    covered, warned = [], []
    for run in range(runs):
        rng = np.random.default_rng([n, run])
        x = np.exp((rng.standard_normal((n, p)) + rng.standard_normal((n, 1))) * np.sqrt(0.5))
        frame = pd.DataFrame(x).add_prefix("x").assign(y=1 + x.sum(axis=1) + 3 * rng.standard_normal(n))
        fit = sd.iboss(frame, "y ~ .", k=k, seed=run, **options)
        table = fit.table
        covered.append((table["ci_low"] <= 1) & (table["ci_high"] >= 1))
        warned.append(any("Lack of fit" in doubt for doubt in fit.warnings))
    return pd.DataFrame(covered).mean(), float(np.mean(warned))
