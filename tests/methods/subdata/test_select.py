import datetime
import decimal
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import spark_subdata as sd
from spark_subdata.kernels.hashing import Stream, row_hash
from spark_subdata.methods.subdata.extreme_selectors import block_quotas
from spark_subdata.sources.parquet.source import ParquetSource
from tests.methods.subdata.reference import awkward_matrix, sorting_iboss
from tests.tables import DATA, as_pandas, linear_frame, on_threads, write_parts

REFERENCE = json.loads((DATA / "iboss.json").read_text())
COLUMNS = ["x1", "x2", "x3", "x4", "x5"]


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"k={case['k']}")
def test_rows_are_those_of_the_authors_package(route, case):
    rows = sd.select(route(pd.read_csv(DATA / "iboss.csv")), COLUMNS, k=case["k"])
    assert sorted(as_pandas(rows)["id"]) == case["ids"]


def test_rows_equal_sorting_for_any_split_and_batch_size(tmp_path, thresholds):
    rng = np.random.default_rng(2)
    thresholds(min_task_values=1, min_batch_rows=1)
    for trial in range(60):
        n, p, k = int(rng.integers(1, 700)), rng.integers(1, 5), int(rng.integers(1, 80))
        x = awkward_matrix(rng, n, p)
        frame = pd.DataFrame(x, columns=COLUMNS[:p]).assign(id=np.arange(n))
        cuts = np.sort(rng.choice([0, n, *rng.integers(0, n + 1, 4)], 6))  # Some files are empty.
        source = on_threads(write_parts(frame, tmp_path / str(trial), cuts, int(rng.integers(20, 400))))
        source.runner.cores = int(rng.integers(1, 9))
        thresholds(max_batch_rows=int(rng.choice([7, 64, 1000])))
        rows = sd.select(source, COLUMNS[:p], k=k, seed=trial)
        assert rows["id"].tolist() == sorting_iboss(x, row_hash(np.arange(n), trial, Stream.TIES), k)


@pytest.mark.parametrize("key", ["id", "name", ["day", "id"]])
def test_old_subdata_plus_new_rows_gives_the_subdata_of_everything(key):
    rng = np.random.default_rng(3)
    for _ in range(15):
        frame = pd.DataFrame(awkward_matrix(rng, 900, 3), columns=COLUMNS[:3]).assign(id=np.arange(900))
        frame = frame.assign(name="row " + frame["id"].astype(str), day=frame["id"] // 300)
        kept = frame[:0]
        for _, day in frame.groupby("day"):
            kept = sd.select(pd.concat([day, kept]), COLUMNS[:3], k=50, key=key)
        shuffled = frame.sample(frac=1, random_state=0)
        assert set(kept["id"]) == set(sd.select(shuffled, COLUMNS[:3], k=50, key=key)["id"])


@pytest.mark.parametrize("method", ["iboss", "uniform", "leverage"])
def test_a_key_gives_the_same_rows_on_every_route(route, method):
    frame = pd.DataFrame(awkward_matrix(np.random.default_rng(4), 2000, 3).round(), columns=COLUMNS[:3])
    frame["id"] = np.arange(2000)
    expected = sd.select(frame[::-1].astype({"id": "float64"}), COLUMNS[:3], k=77, key="id", method=method)
    rows = sd.select(route(frame, [0, 0, 30, 1500]), COLUMNS[:3], k=77, key="id", method=method)
    assert sorted(as_pandas(rows)["id"]) == sorted(expected["id"])


def test_ties_follow_the_seed_and_a_repeated_key_warns():
    frame = pd.DataFrame({"x": np.zeros(500), "id": np.arange(500), "same": 1})
    first, again, other = (set(sd.select(frame, ["x"], k=20, seed=seed)["id"]) for seed in (0, 0, 1))
    assert first == again != other
    with pytest.warns(sd.SubdataWarning, match="repeats"):
        assert len(sd.select(frame, ["x"], k=20, key="same")) == 20


def test_rows_come_back_with_their_types(route):
    big = 2**62 + 1
    table = pa.table({
        "x": [1.0, 2.0, 3.0, 4.0],
        "a": pa.array([big, 1, 2, None]), "b": pa.array([None, 1, 2, big]), "c": pa.array([1, 2, 3, 4]),
        "price": [decimal.Decimal("1.10")] * 4,
        "day": [datetime.date(2020, 1, 2)] * 4,
        "flag": [True, False, False, None],
        "tags": [["u"], [], None, ["v", "w"]],
        "odd.name `x`": ["é", "b", "c", None],
    })  # fmt: skip
    data = route(table)
    rows = sd.select(data, ["x"], k=2)
    if isinstance(rows, pd.DataFrame):
        found = pa.Table.from_pandas(rows, preserve_index=False).to_pylist()
    else:
        found = sorted((row.asDict() for row in rows.collect()), key=lambda row: row["x"])
        assert rows.dtypes == (data.frame() if isinstance(data, ParquetSource) else data).dtypes
    assert found == table.take([0, 3]).to_pylist()


def test_spark_types_survive_both_spark_routes(spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    moment = datetime.datetime(2021, 3, 4, 5, 6, 7, 8)
    values = [
        (float(i), Vectors.sparse(3, [1], [i]) if i % 2 else Vectors.dense(i, 0, 1), moment, moment, {"k": i}, (i, "s"))
        for i in range(6)
    ]
    frame = spark.createDataFrame(values, ["x", "v", "at", "local", "m", "s"])
    frame.withColumn("local", frame["local"].cast("timestamp_ntz")).write.parquet(path := str(tmp_path / "t"))
    frame = spark.read.parquet(path)
    for data in (frame, sd.parquet(path)):
        rows = sd.select(data, ["x"], k=2)
        assert rows.dtypes == frame.dtypes
        assert rows.orderBy("x").collect() == frame.where("x in (0, 5)").orderBy("x").collect()


def test_a_pandas_frame_keeps_its_index_and_unconvertible_columns():
    frame = pd.DataFrame({"x": [3, 1, 2], "mixed": [1, "a", None]}, index=list("abc"))
    pd.testing.assert_frame_equal(sd.select(frame, "x", k=2), frame.loc[["a", "b"]])
    with pytest.raises(sd.SubdataError, match="'mixed' mixes types"):
        sd.select(frame, ["mixed"])


@pytest.mark.parametrize("method", ["iboss", "iboss-dc", "uniform", "leverage", "shrinkage-leverage"])
def test_k_above_the_row_count_gives_all_rows(method):
    frame = linear_frame(40, 2)
    assert sd.select(frame, ["x1", "x2"], k=10**9, method=method).index.tolist() == list(range(40))


def test_divide_and_conquer_takes_k_over_b_from_each_block(route):
    frame = linear_frame(3000, 2).assign(id=np.arange(3000), part=np.arange(3000) // 1000)
    expected = [i for _, block in frame.groupby("part") for i in sd.select(block, ["x1", "x2"], k=20)["id"]]
    blocks = {"blocks": "stored"} if route.name.startswith("parquet") else {"by": "part"}
    rows = sd.select(route(frame), ["x1", "x2"], k=60, method="iboss-dc", **blocks)
    assert sorted(as_pandas(rows)["id"]) == expected


def test_divide_and_conquer_warns_when_tails_go_empty():
    with pytest.warns(sd.SubdataWarning, match=r"k/\(2pB\) = 0.75"):
        assert len(sd.select(linear_frame(3000, 2), ["x1", "x2"], k=30, method="iboss-dc", blocks=10)) == 30


def test_block_quotas_add_up_and_fit_their_blocks():
    rng = np.random.default_rng(5)
    for _ in range(300):
        sizes = dict(enumerate(rng.integers(1, 10 ** rng.integers(1, 4), rng.integers(1, 9)).tolist()))
        k = int(rng.integers(1, 300))
        quotas = block_quotas(sizes, k, even=bool(rng.integers(2)))
        assert sum(quotas.values()) == min(k, sum(sizes.values()))
        assert all(quotas[block] <= size for block, size in sizes.items())


@pytest.mark.parametrize(("method", "alpha"), [("uniform", 0.0), ("leverage", 1.0), ("shrinkage-leverage", 0.9)])
def test_random_methods_draw_with_the_papers_probabilities(method, alpha):
    frame = linear_frame(60, 2) ** 2
    x = np.column_stack([np.ones(60), frame[["x1", "x2"]]])
    probability = alpha * np.diag(x @ np.linalg.pinv(x)) / 3 + (1 - alpha) / 60
    draws = pd.concat(sd.select(frame, ["x1", "x2"], k=30, method=method, seed=seed) for seed in range(200))
    np.testing.assert_allclose(draws["weight"], 1 / (30 * probability[draws.index]))
    assert stats.chisquare(np.bincount(draws.index, minlength=60), 6000 * probability).pvalue > 0.01


def update_twice(folder, stored, new):
    for row, value in enumerate((stored, new)):
        sd.update_subdata(pa.table({"id": [row], "x": [1.0 * row], "v": value}), "x", path=folder, key="id", k=2)
    return on_threads(folder).to_table().sort_by("id")["v"].to_pylist()


@pytest.mark.parametrize(
    ("stored", "new"),
    [
        (["007"], [7]),
        ([datetime.datetime(2024, 1, 1, 13, 45)], [datetime.date(2024, 1, 1)]),
        ([datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)], [datetime.datetime(2024, 1, 1)]),
        ([1], [True]),
        ([{"a": 1, "b": 2}], [{"a": 1}]),
    ],
)
def test_an_update_refuses_a_type_that_would_change_a_value(tmp_path, stored, new):
    with pytest.raises(sd.SubdataError, match="types differ.*'v'"):
        update_twice(tmp_path / "s", stored, new)
    assert on_threads(tmp_path / "s").to_table()["v"].to_pylist() == stored


@pytest.mark.parametrize(
    ("stored", "new"),
    [([0.1], pa.array([0.5], pa.float32())), ([0.5], [2]), ([2], [0.5]), (["a"], pa.array([None], pa.float64()))],
)
def test_an_update_takes_the_type_that_holds_both(tmp_path, stored, new):
    assert update_twice(tmp_path / "s", stored, new) == stored + pa.array(new).to_pylist()


def test_a_column_that_arrow_has_no_type_for_is_stored_as_text(tmp_path):
    frame = pd.DataFrame({"id": range(3), "x": [1.0, 2.0, 3.0], "code": [101, "A7", None]})
    sd.update_subdata(frame, "x", path=tmp_path / "s", key="id", k=3)
    assert on_threads(tmp_path / "s").to_table()["code"].to_pylist() == ["101", "A7", None]


def test_an_update_takes_rows_that_carry_pandas_stored_index(route, tmp_path):
    frame = linear_frame(400, 2).assign(id=np.arange(400), __index_level_0__=np.arange(400))
    for rows in (frame[:200], frame[200:]):
        sd.update_subdata(route(rows), ["x1"], path=tmp_path / "kept", key="id", k=20)
    expected = sd.select(frame, ["x1"], key="id", k=20)
    assert sorted(pd.read_parquet(tmp_path / "kept")["id"]) == sorted(expected["id"])


@pytest.mark.smoke
def test_dense_sparse_and_null_vectors_come_back_as_spark_holds_them(spark):
    from pyspark.ml.linalg import Vectors, VectorUDT
    from pyspark.sql import functions, types

    kinds = [Vectors.dense(1, 2), Vectors.sparse(2, [1], [3]), Vectors.sparse(2, [], []), None]
    schema = types.StructType().add("x", "double").add("v", VectorUDT())
    rows = spark.createDataFrame([(float(i), kinds[i % 4]) for i in range(12)], schema)
    chosen, whole = (
        each.select("x", functions.unwrap_udt("v").alias("v")).orderBy("x").collect()
        for each in (sd.select(rows, ["x"], k=12), rows)
    )
    assert chosen == whole
