"""Any route, partitioning, row order, row-group size or Parquet encoding gives the same fit and predictions."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import spark_subdata as sd
from tests.laws.runs import law, new_folder, set_for_now
from tests.laws.tables import READ_BY_ANY_SPARK, SINGLE_VALUES, ZONE, ZONES, column_of, seeds, storages
from tests.tables import as_pandas, on_threads

ROWS = 300
CALLS = {
    "levels": ("y ~ x + C(u) + C(v)", {}),
    "numbers": ("y ~ x + I(n > 0.35) + t", {"cov": "hc1"}),
    "counts": ("count ~ x + C(u)", {"family": "poisson"}),
    "clusters": ("y ~ x", {"cluster": "u"}),
    "effects": ("y ~ x | u + v", {}),
}


def usable(kind):
    """Without the values that a fit refuses: infinities, and bytes that are no text."""
    return kind._replace(values=[each for each in kind.values if each not in (np.inf, -np.inf, b"\xff")])


def of_family(*families):
    return st.sampled_from([usable(kind) for kind in SINGLE_VALUES if kind.family in families])


KEYS = of_family("number", "text", "time", "boolean")
KINDS = st.fixed_dictionaries({"u": KEYS, "v": KEYS, "n": of_family("number"), "t": of_family("time")})


def table_of(kinds, rng):
    own = {"row": range(ROWS), "x": rng.normal(size=ROWS), "y": rng.normal(size=ROWS), "count": rng.poisson(9, ROWS)}
    return pa.table(own | {name: column_of(kind, rng, ROWS, nulls=0.03) for name, kind in kinds.items()})


def figures(call, data):
    """The fit's, and its predictions for the same rows. A refusal must be the same on every route too."""
    formula, options = CALLS[call]
    try:
        fit = sd.glm(data, formula, **options)
    except sd.SubdataError as refusal:
        return str(refusal).rpartition(". ")[2]
    predicted = as_pandas(fit.predict(data)[["row", "prediction"]]).sort_values("row")["prediction"]
    return np.concatenate(
        [[fit.n_rows, fit.n_dropped], fit.table[["estimate", "std_error"]].to_numpy().ravel(), predicted]
    )


def assert_same(found, expected):
    if isinstance(found, str) or isinstance(expected, str):
        assert str(found) == str(expected)
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def in_chunks(table, rng):
    """Text is coded in each chunk apart, as in a table that was read from several files."""
    pieces = [table.take(rows) for rows in np.array_split(rng.permutation(ROWS), 3)]
    if pa.types.is_string(table["u"].type):
        small = pa.dictionary(pa.int8(), pa.string())
        pieces = [
            each.drop_columns("u").append_column("u", each["u"].dictionary_encode().cast(small)) for each in pieces
        ]
    return pa.concat_tables(pieces)


@law(40, call=st.sampled_from(list(CALLS)), kinds=KINDS, storage=storages(), seed=seeds)
def test_without_spark(call, kinds, storage, seed):
    rng = np.random.default_rng(seed)
    table = table_of(kinds, rng)
    expected = figures(call, table)
    with new_folder() as folder:
        path = storage.write(table.take(rng.permutation(ROWS)), folder / "t")
        for data in (on_threads(path), in_chunks(table, rng), table.to_pandas(types_mapper=pd.ArrowDtype)):
            assert_same(figures(call, data), expected)


@pytest.mark.oldest
@law(
    5,
    call=st.sampled_from(list(CALLS)),
    kinds=KINDS,
    storage=storages(READ_BY_ANY_SPARK),
    zone=st.sampled_from(ZONES),
    is_direct=st.booleans(),
    seed=seeds,
)
def test_on_spark(spark, call, kinds, storage, zone, is_direct, seed):
    # Spark reads these as decimals, and two decimals that round to one double are refused as levels.
    assume(pa.uint64() not in (kinds["u"].type, kinds["v"].type))
    rng = np.random.default_rng(seed)
    table = table_of(kinds, rng)
    expected = figures(call, table)
    with new_folder() as folder, set_for_now(spark, {ZONE: zone, "spark.subdata.direct": str(is_direct)}):
        path = storage._replace(group_rows=50).write(table.take(rng.permutation(ROWS)), folder / "t")
        for data in (sd.parquet(path), spark.read.parquet(path)):
            assert_same(figures(call, data), expected)
