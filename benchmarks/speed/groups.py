"""A model for each of 100,000 groups of 100 rows, on Spark, beside applyInPandas with statsmodels."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import spark_subdata as sd

from .harness import Timing, faster, seconds, speed_header, start_spark, timed
from .panels import written

_GROUPS = 100_000
_ROWS = 100 * _GROUPS
_TERMS = ["x0", "x1", "x2"]
RESPONSES = {"gaussian": "y", "binomial": "event"}


def _part(part: int) -> pa.Table:
    """Each group's rows are spread over all eight files."""
    rng = np.random.default_rng(part)
    store = rng.permutation(np.arange(part * _ROWS // 8, (part + 1) * _ROWS // 8) % _GROUPS)
    x = rng.standard_normal((len(_TERMS), len(store)))
    y = np.sin(store) / 2 + x.sum(axis=0) / 3 + rng.logistic(size=len(store))
    return pa.table({"store": store, **dict(zip(_TERMS, x)), "y": y, "event": (y > 0) * 1.0})


def ours(data: Any, family: str) -> Any:
    return sd.glm_by(data, f"{RESPONSES[family]} ~ {' + '.join(_TERMS)}", by="store", family=family)


def by_statsmodels(frame: Any, family: str) -> Any:
    """On arrays, with no formula."""
    response, terms = RESPONSES[family], _TERMS

    def fit(rows: pd.DataFrame) -> pd.DataFrame:
        import statsmodels.api as sm

        x = np.column_stack([np.ones(len(rows)), rows[terms].to_numpy()])
        y = rows[response].to_numpy()
        found = sm.OLS(y, x).fit() if family == "gaussian" else sm.Logit(y, x).fit(disp=False)
        return pd.DataFrame({"estimate": found.params, "std_error": found.bse, "p_value": found.pvalues})

    groups = frame.select("store", response, *terms).groupBy("store")
    return groups.applyInPandas(fit, "estimate double, std_error double, p_value double")


def main() -> None:
    folder = str(written("stores", _ROWS, _part))
    spark = start_spark()
    frame = spark.read.parquet(folder)
    totals: list[Any] = []

    def total(method: Any, data: Any, family: str) -> None:
        totals.append(method(data, family).selectExpr("sum(abs(estimate))", "sum(std_error)", "sum(p_value)").first())

    speed_header("sd.glm_by, 100,000 groups of 100 rows")
    for family in RESPONSES:
        totals.clear()
        direct, through_jvm = timed(
            *(functools.partial(total, ours, data, family) for data in (sd.parquet(folder), frame)), repeats=1
        )
        took = seconds(functools.partial(total, by_statsmodels, frame, family))
        np.testing.assert_allclose(totals, [totals[-1]] * len(totals), rtol=1e-6)
        faster(f"{family}, sd.parquet", direct, "applyInPandas", Timing(took, took), 20)
        faster("the same on a DataFrame", through_jvm, "applyInPandas", Timing(took, took))
    spark.stop()
