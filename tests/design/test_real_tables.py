"""The ways in which real tables break regression tools, tried on every fitting method."""

import datetime
import decimal
import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from tests.tables import linear_frame

METHODS = {"iboss": functools.partial(sd.iboss, k=200)}


@pytest.fixture(params=METHODS)
def fit(request):
    return METHODS[request.param]


def assert_same_numbers(found, expected, rtol=1e-7):
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(found.table[columns], expected.table[columns], rtol=rtol, atol=1e-12)


def test_missing_values_are_dropped_and_counted(route, fit):
    frame = linear_frame(600, 2).assign(g=np.tile(["b", "c"], 300), unused=np.nan)
    frame.loc[0, "g"], frame.loc[5, "g"] = "a", None  # Level "a" occurs only in a dropped row.
    frame.loc[[0, 1], "x1"] = frame.loc[[1, 2], "y"] = np.nan
    table = pa.Table.from_pandas(frame).set_column(0, "x1", pa.array(frame["x1"].to_numpy()))  # NaN beside null.
    data = route(table)
    with pytest.warns(sd.SubdataWarning, match="Dropped 4 of 600 rows .* 'x1', 'y', 'g'"):
        result = fit(data, "y ~ x1 + x2 + g")
    assert (result.n_rows, result.n_dropped) == (596, 4)
    assert list(result.table.index) == ["Intercept", "x1", "x2", "g[T.c]"]
    with pytest.raises(sd.SubdataError, match="'x1' has missing values"):
        fit(data, "y ~ x1", missing="raise")


def test_infinity_is_an_error_that_names_the_column(route, fit):
    frame = linear_frame(300, 2)
    frame.loc[250, "x2"] = -np.inf
    with pytest.raises(sd.SubdataError, match=r"^Column 'x2' holds an infinity[^\n]*$"):
        fit(route(frame), "y ~ .")


def test_an_undefined_expression_is_an_error(fit):
    with pytest.raises(sd.SubdataError, match=r"'log\(x1\)' is infinite or undefined"):
        fit(linear_frame(300, 2), "y ~ log(x1)")


def test_every_numeric_type_is_used_as_a_number(route):
    rng = np.random.default_rng(0)
    whole, y = rng.integers(0, 100, (300, 8)), rng.standard_normal(300)
    whole[:, 3] %= 2
    table = pa.table({
        "decimal": [decimal.Decimal(int(v)) / 4 for v in whole[:, 0]],
        "small": pa.array(whole[:, 1], pa.int8()),
        "single": pa.array(whole[:, 2] / 8, pa.float32()),
        "flag": whole[:, 3] == 1,
        "day": [datetime.date(1970, 1, 1) + datetime.timedelta(int(v)) for v in whole[:, 4]],
        "at": pa.array(whole[:, 5] * 1_500_000, pa.timestamp("us", "UTC")),
        "list": whole[:, 6:].tolist(),
        "y": y,
    })  # fmt: skip
    plain = pd.DataFrame(whole * [0.25, 1, 0.125, 1, 1, 1.5, 1, 1]).add_prefix("x").assign(y=y)
    result = sd.iboss(route(table), "y ~ .", k=300)
    assert list(result.table.index[1:]) == [*table.column_names[:6], "list[0]", "list[1]"]
    assert_same_numbers(result, sd.iboss(plain, "y ~ .", k=300))


def test_dense_and_sparse_ml_vectors(spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    frame = linear_frame(90, 3)
    frame.loc[::2, "x2"] = 0.0
    rows = [
        (Vectors.dense(a, b, c) if b else Vectors.sparse(3, [0, 2], [a, c]), y)
        for a, b, c, y in frame.to_numpy().tolist()
    ]
    data = spark.createDataFrame([*rows, (None, 1.0)], ["features", "y"])
    data.write.parquet(path := str(tmp_path / "t"))
    for source in (data, sd.parquet(path), data.toPandas()):
        result = sd.iboss(source, "y ~ features", k=100)
        assert_same_numbers(result, sd.iboss(frame, "y ~ .", k=100))
        assert result.n_dropped == 1


def test_ragged_vectors_are_refused(fit):
    with pytest.raises(sd.SubdataError, match="'v' holds vectors of length 2 and 1"):
        fit(pa.table({"v": [[1.0, 2.0]] * 50 + [[3.0]], "y": np.arange(51.0)}), "y ~ v")


def test_odd_names_work(route):
    frame = linear_frame(200, 7)
    names = ["a.b", "two words", "back`tick", "débit_µ", "class", "1", "${x};'--"]
    odd = frame.set_axis([*names, "the y"], axis=1)
    result = sd.iboss(route(odd), "`the y` ~ .", k=200)
    assert list(result.table.index[1:]) == names
    assert_same_numbers(result, sd.iboss(frame, "y ~ .", k=200))
    spelt = "`the y` ~ I(a.b) + `two words` + I(`back``tick`) + I(débit_µ) + I(class) + `1` + `${x};'--`"
    assert_same_numbers(sd.iboss(odd, spelt, k=200), result)


def test_a_misspelt_name_gets_the_nearest(fit):
    with pytest.raises(sd.SubdataError, match="no column 'distanse'. Did you mean 'Distance'"):
        fit(linear_frame(50, 1).assign(Distance=1.0), "y ~ x1 + log(distanse)")


@pytest.mark.parametrize("n", [100, 5000])
def test_an_identifier_is_refused_by_name(route, n):
    frame = linear_frame(n, 1).assign(user=[f"u{i}" for i in range(n)])
    with pytest.raises(sd.SubdataError, match="'user' has .* identifier"):
        sd.iboss(route(frame), "y ~ .")


def test_constant_and_collinear_columns_are_dropped_as_r_does(fit):
    frame = linear_frame(900, 2)
    frame = frame.assign(tenth=0.1, total=frame["x1"] + frame["x2"], one_level="a")
    with pytest.warns(sd.SubdataWarning) as caught:
        result = fit(frame, "y ~ x1 + tenth + x2 + total + one_level")
    assert result.table.loc[["tenth", "total"], ["estimate", "std_error", "p_value"]].isna().all(axis=None)
    np.testing.assert_allclose(result.coef[["Intercept", "x1", "x2"]], 1, atol=0.2)
    assert result.selected == ["x1", "x2"]
    said = " ".join(str(each.message) for each in caught)
    assert "'tenth', 'total'" in said and "'one_level'" in said


def test_a_level_missing_from_a_partition_and_empty_partitions(route):
    frame = linear_frame(600, 1).assign(g=np.repeat(["b", "a", "c"], 200))
    assert_same_numbers(sd.iboss(route(frame, [0, 200, 200, 400]), "y ~ .", k=600), sd.iboss(frame, "y ~ .", k=600))


def test_huge_means_and_wild_scales_change_nothing(fit):
    frame = (linear_frame(2000, 3) * 2**20).round() / 2**20  # So that adding 1e9 is exact.
    moved = frame.assign(x1=frame["x1"] + 1e9, x2=frame["x2"] * 1e-6, x3=frame["x3"] * 1e6, y=frame["y"] + 1e9)
    columns = ["estimate", "std_error"]
    found = fit(moved, "y ~ .").table[columns][1:].mul([1, 1e-6, 1e6], axis=0)
    np.testing.assert_allclose(found, fit(frame, "y ~ .").table[columns][1:], rtol=1e-7)


def test_large_statistics_keep_a_p_value(fit):
    assert 0 < fit(linear_frame(300, 1), "y ~ x1").table.loc["x1", "p_value"] < 1e-25


def test_no_usable_rows(route):
    frame = linear_frame(30, 1)
    with pytest.raises(sd.SubdataError, match="no usable rows: the table is empty"):
        sd.iboss(route(frame[:0]), "y ~ x1")
    with pytest.raises(sd.SubdataError, match="no usable rows: each lacks a value in 'x1'"):
        sd.iboss(route(frame.assign(x1=np.nan)), "y ~ x1")


def test_other_things_than_tables_are_refused(fit):
    with pytest.raises(sd.SubdataError, match=r"sd\.parquet"):
        fit("lake/flights", "y ~ x")
    with pytest.raises(sd.SubdataError, match="2 columns are named 'x'"):
        fit(linear_frame(50, 2).set_axis(["x", "x", "y"], axis=1), "y ~ x")
