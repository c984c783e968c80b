"""The jackknife paper's Table 4."""

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import stats

import spark_subdata as sd
from spark_subdata import datasets
from tests.simulations.jackknife import summarize


def flights(runs: int, size: int, subsamples: int) -> pd.DataFrame:
    """Signed logs of five columns, against the whole table's values as in the paper."""
    frame = datasets.flights()[["air_time", "sched_dep_time", "distance", "dep_delay", "arr_delay"]].dropna()
    logs, data = np.sign(frame) * np.log(frame.abs().where(frame != 0, 1)), pa.Table.from_pandas(frame)
    kinds = (sd.stats.mean, sd.stats.std, sd.stats.kurtosis)
    chosen = [kind(f"signed_log({name})") for kind in kinds for name in frame]
    truth = np.concatenate([logs.mean(), logs.std(ddof=0), stats.kurtosis(logs, fisher=False)])
    return summarize(
        lambda run: sd.jackknife(data, chosen, size=size, subsamples=subsamples, seed=run).table, truth, runs
    )
