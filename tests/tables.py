"""Seeded tables that several tests share, and ways to store and read them."""

import datetime
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import special

from spark_subdata.sources.files.globs import find_all
from spark_subdata.sources.parquet.folder import open_parquet

DATA = Path(__file__).parent / "data"


def write_parts(table, folder, parts=3, row_group_size=None):
    """Write a frame or table as consecutive files: ``parts`` of them, or cut at the given rows."""
    if isinstance(table, pd.DataFrame):
        table = pa.Table.from_pandas(table, preserve_index=False)
    cuts = np.linspace(0, len(table), parts + 1).astype(int) if isinstance(parts, int) else [0, *parts, len(table)]
    folder.mkdir(parents=True)
    for i, (start, end) in enumerate(itertools.pairwise(cuts)):
        pq.write_table(table.slice(start, end - start), folder / f"part-{i:04}.parquet", row_group_size)
    return folder


def on_threads(path):
    """sd.parquet, read in this process even if there is a session."""
    return open_parquet(find_all(path, None, None), None, None)


def rows_of(table):
    """The rows of a source, DataFrame or Arrow table, in an order and a form in which equal ones compare equal."""
    if hasattr(table, "to_table"):
        table = table.to_table()
    rows = table.to_pylist() if isinstance(table, pa.Table) else [row.asDict(True) for row in table.collect()]
    return sorted((_comparable(row) for row in rows), key=repr)


def _comparable(value):
    if isinstance(value, dict):
        return {name: _comparable(each) for name, each in value.items()}
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return value.astimezone(datetime.UTC).isoformat()
    return "NaN" if isinstance(value, float) and np.isnan(value) else value


def as_pandas(rows):
    return rows if isinstance(rows, pd.DataFrame) else rows.toPandas()


def linear_frame(n, p, seed=0, sigma=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, p)), columns=[f"x{j + 1}" for j in range(p)])
    return frame.assign(y=1 + frame.sum(axis=1) + sigma * rng.standard_normal(n))


MEANS = {"gaussian": np.positive, "binomial": special.expit, "poisson": np.exp}


def sparse_frame(n, p, family="gaussian", seed=0):
    coef = np.array([1.0, 0, -0.7, 0, 0, 0.5]) * (0.5 if family == "poisson" else 1)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    mean = MEANS[family](0.2 + x[:, :6] @ coef)
    y = {"gaussian": rng.normal, "binomial": lambda m: rng.binomial(1, m), "poisson": rng.poisson}[family](mean)
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)]).assign(y=y)


def standardized(frame):
    x = frame.filter(regex=r"^x").to_numpy()
    return (x - x.mean(axis=0)) / x.std(axis=0), frame["y"].to_numpy(), x.std(axis=0)


def small_frame(n=3000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.uniform(0, 1, n), "b": rng.uniform(0, 1, n), "w": rng.integers(1, 5, n)})
    mean = np.exp(0.5 + 0.6 * frame["a"] - 0.3 * frame["b"])
    return frame.assign(
        gaussian=mean + 0.2 * rng.standard_normal(n),
        binomial=rng.binomial(frame["w"], mean / 5) / frame["w"],
        poisson=rng.poisson(mean),
        gamma=rng.gamma(3, mean / 3),
        tweedie=rng.gamma(3, mean / 3) * rng.poisson(1, n),
        negative_binomial=rng.poisson(rng.gamma(2, mean / 2)),
    )
