"""sd.jackknife in the setting of its paper's Table 2."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

import spark_subdata as sd

CORRELATION = 2 / np.sqrt(5)


def summarize(table_of: Callable[[int], pd.DataFrame], truth: np.ndarray, runs: int) -> pd.DataFrame:
    """Bias, standard deviation and percent coverage, for the plain average and the debiased estimate."""
    tables = [table_of(run) for run in range(runs)]
    margin, found = np.array([t["ci_high"] - t["estimate"] for t in tables]), {}
    for name, column in (("plain", "estimate_plain"), ("debiased", "estimate")):
        error = np.array([table[column] for table in tables]) - truth
        found |= {f"bias {name}": error.mean(axis=0), f"sd {name}": error.std(axis=0)}
        found[f"coverage {name}"] = 100 * (np.abs(error) <= margin).mean(axis=0)
    found["standard error"] = np.mean([table["std_error"] for table in tables], axis=0)
    return pd.DataFrame(found, tables[0].index)


@functools.lru_cache(1)
def _fixed_table(rows: int) -> pa.Table:
    return pa.Table.from_pandas(sd.simulate("bivariate", rows)[["x1", "x2"]])


def correlation(runs: int, rows: int, size: int, subsamples: int, fresh: bool) -> pd.Series:
    """Against the population's value. ``fresh`` makes a new table each run, as is needed once nK nears N."""
    fixed = None if fresh else _fixed_table(rows)

    def table_of(run: int) -> pd.DataFrame:
        data = sd.simulate("bivariate", rows, seed=run) if fresh else fixed
        return sd.jackknife(data, sd.stats.corr("x1", "x2"), size=size, subsamples=subsamples, seed=run).table

    return summarize(table_of, np.array([CORRELATION]), runs).iloc[0]
