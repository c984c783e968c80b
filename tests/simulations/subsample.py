"""The optimal subsample of real tables, against their fits on all rows and against uniform samples."""

from dataclasses import dataclass

import numpy as np

import spark_subdata as sd
from tests.simulations.real_designs import DESIGNS, RealDesign

MODELS = {
    **{name: DESIGNS[name] for name in ("CPS1988", "diamonds", "flights", "gss_wages", "nlswork", "movies")},
    "nassCDS": DESIGNS["nassCDS"],
    "lending_club": DESIGNS["lending_club"],
    "flights over 4 hours late": RealDesign(
        "nycflights13", "flights", "arr_delay > 240", "distance + hour", "month + origin", "binomial"
    ),
    "votes": RealDesign("ggplot2movies", "movies", "votes", "rating + year", "Short + Drama + Action", "poisson"),
    "children": RealDesign("stevedata", "gss_wages", "childs", "age + prestg10", "year + maritalcat", "poisson"),
}


@dataclass
class Study:
    """Squared errors are in units of the all-rows fit's robust variances, averaged over terms and runs."""

    coverage: float
    least_coverage: float  # Of a term.
    squared_error: float
    uniform_squared_error: float
    uniform_rows: float
    warned: float


def study(design: RealDesign, runs: int, k: int = 2_000) -> Study:
    table = design.table
    exact = sd.glm(table, design.formula, family=design.family, cov="hc1").table
    covered, errors, uniform_errors, worth, warned = [], [], [], [], []
    for seed in range(runs):
        fit = sd.subsample(table, design.formula, family=design.family, k=k, seed=seed)
        uniform = sd.glm(table.sample(k, random_state=seed), design.formula, family=design.family)
        covered.append(exact["estimate"].between(fit.table["all_rows_low"], fit.table["all_rows_high"]))
        errors.append((((fit.coef - exact["estimate"]) / exact["std_error"]) ** 2).mean())
        # A term that a uniform sample lacks, or that separates it, is not held against it.
        estimated = uniform.coef.where(uniform.table["std_error"].notna())
        uniform_errors.append((((estimated - exact["estimate"]) / exact["std_error"]) ** 2).mean())
        worth.append(fit.uniform_rows)
        warned.append(bool(fit.warnings))
    by_term = np.mean(covered, axis=0)
    return Study(
        by_term.mean(), by_term.min(), np.mean(errors), np.nanmean(uniform_errors), np.median(worth), np.mean(warned)
    )
