"""The table that the hosts work on."""

import numpy as np
import pandas as pd

import spark_subdata as sd
from tests.tables import sparse_frame, write_parts

MODEL = "y ~ x1 + x2 + x3 + x4 + g"
_IDS = np.arange(6_000)
ROWS = sparse_frame(len(_IDS), 6).assign(
    id=_IDS,
    user=_IDS % 600,
    store=_IDS % 40,
    arm=np.where(_IDS % 2, "A", "B"),
    g=np.random.default_rng(0).choice(["a", "b", "c"], len(_IDS)),
)


def written(folder):
    return folder / "rows" if (folder / "rows").exists() else write_parts(ROWS, folder / "rows", 4)


def on_route(session, path, name):
    return sd.parquet(path, spark=session) if name == "direct" else session.read.parquet(str(path)).repartition(4)


def as_table(result):
    if hasattr(result, "summary") and hasattr(result, "table"):
        return result.table
    table = result.toPandas() if hasattr(result, "toPandas") else result
    keys = [name for name in ("id", "store", "user", "term", "level") if name in table.columns]
    return table.sort_values(keys, ignore_index=True) if keys else table


def assert_same(found, expected):
    pd.testing.assert_frame_equal(as_table(found), as_table(expected), check_dtype=False, rtol=1e-5, atol=1e-8)
