"""The direct reader gives Spark's values, and the automatic route gives the DataFrame route's fit."""

import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from tests.sessions import KIND
from tests.tables import linear_frame, write_parts

classic_only = pytest.mark.skipif(KIND == "connect", reason="Spark Connect shows no plan")


def assert_same_rows(found, expected):
    """As text, because Python has no type for some of Spark's values."""
    assert found.dtypes == expected.dtypes
    texts = [sorted(row[0] for row in each.selectExpr("to_json(struct(*))").collect()) for each in (found, expected)]
    assert texts[0] == texts[1]


PARTITION_TEXTS = [
    ["1", "-07", "+3"], ["1", "3000000000"], ["1", "2.5", ".5"], ["3000000000", "2.5"], ["1", "1" + "0" * 22], ["1e3"],
    ["1d", "7f", "NaN", "-Infinity"], ["2024-01-31", "__HIVE_DEFAULT_PARTITION__"], ["2024-02-30"], ["2024-1-5"],
    ["2024-01-01", "2024-03-10 02%3A30%3A00", "2024-11-03 01%3A30%3A00.5"], ["2024-01-01 00%3A00%3A00.125"],
    ["true", "false"], ["a%2Fb", "a+b", "50%25", "1"], ["2024-01-01", "7"],
]  # fmt: skip


@pytest.mark.oldest
def test_partition_values_are_typed_as_spark_types_them(spark, tmp_path):
    for i in range(4):
        folders = [f"k{j}={texts[i % len(texts)]}" for j, texts in enumerate(PARTITION_TEXTS)]
        write_parts(pa.table({"i": [i]}), tmp_path.joinpath(*folders), 1)
    assert_same_rows(sd.parquet(tmp_path).frame(), spark.read.parquet(str(tmp_path)))


SPARK_COLUMNS = {
    "whole": "int(id) - 5",
    "price": "cast(id / 8 as decimal(20, 3))",
    "word": "if(id % 5 = 0, null, concat('é', id % 3))",
    "day": "date_add(date '0900-02-20', int(id * id * 300))",
    "at": "timestamp '0900-02-20 23:30:00' + make_dt_interval(int(id * id * 300), 1)",
    "edge": "timestamp '1883-11-17 12:00:00' + make_dt_interval(int(id / 20) * 5870, int(id % 20) * 3)",
    "local": "timestamp_ntz '1400-03-10 02:30:00' + make_dt_interval(int(id))",
    "wait": "make_dt_interval(0, 0, int(id))",
    "nested": "if(id = 3, null, named_struct('days', array(date '1200-01-01', null), 'tags', map('a', id)))",
}


@pytest.mark.parametrize(
    ("timestamps", "calendar"),
    [("INT96", "CORRECTED"), ("INT96", "LEGACY"), ("TIMESTAMP_MICROS", "LEGACY"), ("TIMESTAMP_MILLIS", "CORRECTED")],
)
def test_what_spark_wrote_is_read_as_spark_reads_it(spark, settings, tmp_path, timestamps, calendar):
    settings("spark.sql.parquet.outputTimestampType", timestamps)
    settings("spark.sql.parquet.datetimeRebaseModeInWrite", calendar)
    settings("spark.sql.parquet.int96RebaseModeInWrite", calendar)
    rows = spark.range(0, 40, 1, 2).selectExpr(*(f"{text} as `{name}`" for name, text in SPARK_COLUMNS.items()))
    if spark.version == "3.5.0":  # It rebases old times without a zone on reading, though not on writing.
        rows = rows.drop("local")
    rows.write.parquet(path := str(tmp_path / "t"))
    assert_same_rows(sd.parquet(path).frame(), spark.read.parquet(path))
    assert sd.parquet(path, where="day < '0900-02-21'").count() == 1
    fits = [sd.glm(data, "whole ~ wait + at") for data in (sd.parquet(path), spark.read.parquet(path))]
    np.testing.assert_allclose(fits[0].coef, fits[1].coef, atol=1e-9)


def test_old_times_of_an_unknown_zone_are_refused(tmp_path):
    times = pa.table({"at": [datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1800, 2000)]})
    pq.write_table(times.replace_schema_metadata({"org.apache.spark.version": "2.4.8"}), tmp_path / "a.parquet")
    with pytest.raises(sd.SubdataError, match="'at' has times before 1900"):
        sd.parquet(tmp_path).to_table()


@pytest.mark.smoke
def test_predict_and_select_return_what_the_fit_read(spark, tmp_path):
    frame = linear_frame(40, 1)
    table = pa.table({
        "y": frame["y"],
        "wait": pa.array((frame["y"] * 100).astype(int), pa.duration("ns")),  # Spark has no nanoseconds.
        "count": pa.array(range(40), pa.uint64()),
        "pair": pa.array([[1, 2]] * 40, pa.list_(pa.uint8(), 2)),
        "time": pa.array([datetime.time(9)] * 40),
        "prediction": ["old"] * 40,
    })  # fmt: skip
    folder = write_parts(table[:30], tmp_path / "t", 1)
    write_parts(table[30:], folder / "late", 1)
    for data, rows in ((sd.parquet(folder), 40), (sd.parquet(folder / "part-0000.parquet", where="count < 9"), 9)):
        fit = sd.glm(data, "y ~ wait")
        scored = fit.predict(data, interval="confidence").select("y", "prediction", "prediction_low").toPandas()
        assert len(scored) == fit.n_rows == rows
        np.testing.assert_allclose(scored["prediction"], scored["y"], atol=0.02)
        assert sd.select(data, "y", k=2).first()["time"].startswith("09:00:00")


@pytest.mark.parametrize("partition_by", [[], ["k"]])
def test_spark_reads_every_column_of_subdata_from_its_own_files(spark, tmp_path, partition_by):
    rows = spark.range(20).selectExpr("id", "sin(id) x", "int(id % 2) k")
    rows.write.parquet(str(tmp_path / "t"), partitionBy=partition_by)
    sd.update_subdata(sd.parquet(tmp_path / "t"), "x", path=tmp_path / "kept", key="id", k=20)
    assert_same_rows(spark.read.parquet(str(tmp_path / "kept")), rows)


def random_folder(rng, spark, folder):
    """Some files of x1, x2, y, id and g, by one of several writers and layouts."""
    frame = linear_frame(3000, 2, seed=rng.integers(1000)).round(1)
    frame = frame.assign(id=np.arange(3000), g=rng.choice(["a", "b c", "d/e", None], 3000, p=[0.4, 0.3, 0.29, 0.01]))
    layout = rng.choice(["files", "row groups", "partitions", "by Spark", "stray folder"])
    if layout == "partitions":
        pq.write_to_dataset(pa.Table.from_pandas(frame), folder, partition_cols=["g"])
    elif layout == "by Spark":
        spark.createDataFrame(frame).write.partitionBy("g").parquet(str(folder))
    else:
        write_parts(frame, folder, sorted(rng.integers(0, 3000, 3)), 100 if layout == "row groups" else None)
        if layout == "stray folder":
            write_parts(frame.assign(y=0.0), folder / "old", 1)
    return str(folder)


# Each with whether a plain scan stays one.
CHANGES = {
    "nothing": (lambda frame: frame, True),
    "reordered": (lambda frame: frame.select("g", "y", "id", "x2", "x1"), True),
    "renamed": (lambda frame: frame.withColumnRenamed("x1", "z").withColumnRenamed("z", "x1"), True),
    "swapped": (lambda frame: frame.selectExpr("x2 as x1", "x1 as x2", "y", "id", "g"), True),
    "copied": (lambda frame: frame.withColumn("x2", frame["id"]), True),
    "computed": (lambda frame: frame.withColumn("x1", -frame["x1"]), False),
    "cast": (lambda frame: frame.withColumn("x1", frame["x1"].cast("int")), False),
    "filtered": (lambda frame: frame.where("g != 'a'"), True),
    "filtered on a dropped column": (lambda frame: frame.where("id > 99").withColumn("id", frame["x2"]), True),
    "without nulls": (lambda frame: frame.dropna().where("x1 < x2 or x1 > 0"), True),
    "filtered by a function": (lambda frame: frame.where("abs(x1) > 0.3"), False),
    "with an unused sum": (lambda frame: frame.withColumn("id", frame["id"] + 1), True),
    "limited": (lambda frame: frame.limit(700), False),
    "doubled": (lambda frame: frame.union(frame), False),
    "sampled": (lambda frame: frame.sample(0.5, seed=1), False),
    "coalesced": (lambda frame: frame.coalesce(1), False),
}
CALLS = [
    lambda data: sd.glm(data, "y ~ x1 + x2 + g"),
    lambda data: sd.iboss(data, "y ~ x1 + x2", k=60),
    lambda data: sd.glm(data, "y ~ x1 + x2", combine="average", blocks="stored"),
    lambda data: sd.glm(data, "y ~ x1 + x2", combine="average", blocks=3),
]


def assert_same_fit_either_way(call, frame, settings, route):
    settings("spark.subdata.direct", "false")
    expected = call(frame)
    settings("spark.subdata.direct", "true")
    found = call(frame)
    assert (found.route, expected.route, found.n_rows) == (route, "dataframe", expected.n_rows)
    assert f"Route: {route}" in " ".join(found.summary().split())
    assert list(found.table.index) == list(expected.table.index)
    np.testing.assert_allclose(found.table, expected.table, rtol=1e-7, atol=1e-10)


@classic_only
@pytest.mark.parametrize("seed", range(len(CHANGES)))
def test_the_automatic_route_gives_the_fit_of_the_dataframe_route(spark, settings, tmp_path, seed):
    rng = np.random.default_rng(seed)
    path = random_folder(rng, spark, tmp_path / "a table")
    settings("spark.sql.files.maxPartitionBytes", str(rng.choice(["9k", "128m"])))
    first, stays_plain = list(CHANGES.values())[seed]
    second, _ = list(CHANGES.values())[rng.integers(4)]
    frame = second(first(spark.read.parquet(path)))
    assert_same_fit_either_way(CALLS[seed % len(CALLS)], frame, settings, "direct" if stays_plain else "dataframe")


@classic_only
@pytest.mark.oldest
def test_splits_of_a_file_stay_the_stored_blocks(spark, settings, tmp_path):
    settings("spark.sql.files.maxPartitionBytes", "20k")
    frame = spark.read.parquet(str(write_parts(linear_frame(4000, 2), tmp_path / "t", 1, row_group_size=300)))
    assert frame.rdd.getNumPartitions() > 4
    assert_same_fit_either_way(CALLS[2], frame, settings, "direct")


@classic_only
def test_rows_and_levels_of_every_type_are_the_same_either_way(spark, settings, tmp_path):
    from pyspark.ml.functions import array_to_vector

    columns = {name: text for name, text in SPARK_COLUMNS.items() if name != "wait"}
    columns["hour"] = "timestamp '2024-01-01 00:00:00' + make_dt_interval(0, int(id % 2))"
    rows = spark.range(0, 40, 1, 2).selectExpr(
        *(f"{text} as `{name}`" for name, text in columns.items()), "array(sin(id)) v"
    )
    rows.withColumn("v", array_to_vector("v")).write.parquet(path := str(tmp_path / "t"))
    frame = spark.read.parquet(path)
    expected = sd.select(frame, "whole", k=10)
    assert_same_fit_either_way(lambda data: sd.glm(data, "whole ~ C(hour) + v + day"), frame, settings, "direct")
    assert_same_rows(sd.select(frame, "whole", k=10), expected)


def cached(spark, path):
    frame = spark.read.parquet(path)
    sd.glm(frame, "y ~ x1")  # So that its own plan predates the cache.
    return frame.cache()


def with_a_narrower_file(spark, path):
    linear_frame(50, 2).drop(columns="x2").to_parquet(f"{path}/z.parquet")
    return spark.read.parquet(path)


def in_the_old_calendar(spark, path):
    table = pq.read_table(path).replace_schema_metadata({"org.apache.spark.version": "2.4.8"})
    pq.write_table(table, f"{path}.parquet")
    return spark.read.parquet(f"{path}.parquet")


DOUBTFUL = {
    "a cache": cached,
    "a file without a column": with_a_narrower_file,
    "a schema in another case": lambda spark, path: spark.read.schema("X2 double, x1 double, y double").parquet(path),
    "an option": lambda spark, path: spark.read.option("int96RebaseMode", "LEGACY").parquet(path),
    "a file twice": lambda spark, path: spark.read.parquet(f"{path}/part-0000.parquet", f"{path}/part-0000.parquet"),
    "a filter on a file's name": lambda spark, path: spark.read.parquet(path).where("_metadata.file_name != 'a'"),
    "a filter on a lacking column": lambda spark, path: with_a_narrower_file(spark, path).where("x2 is null"),
    "a legacy calendar": in_the_old_calendar,
}


@pytest.mark.parametrize("doubt", DOUBTFUL)
def test_any_doubt_leaves_the_reading_to_spark(spark, automatic_route, tmp_path, doubt):
    frame = DOUBTFUL[doubt](spark, str(write_parts(linear_frame(300, 2), tmp_path / "t")))
    fit = sd.glm(frame, "y ~ x1" if "filter" in doubt else "y ~ x1 + x2")
    assert (fit.route, fit.n_rows + fit.n_dropped) == ("dataframe", frame.count())
    frame.unpersist()


def in_a_catalog(spark, path):
    """One partition's folder does not say its value."""
    spark.sql("DROP TABLE IF EXISTS sales")
    spark.sql(
        "CREATE TABLE sales (x1 double, x2 double, y double, k int) USING parquet PARTITIONED BY (k) LOCATION "
        f"'{path}-2'"
    )
    spark.read.parquet(path).write.parquet(f"{path}-2/k=1")
    spark.sql(f"ALTER TABLE sales ADD PARTITION (k=1) PARTITION (k=7) LOCATION '{path}'")
    return spark.table("sales")


def with_odd_columns(spark, path):
    rows = spark.read.parquet(path).selectExpr("*", "make_dt_interval(1) wait", "make_ym_interval(1) age", "int(x2) k")
    rows.write.parquet(f"{path}-2")
    return spark.read.parquet(f"{path}-2")


def with_two_partitions(*texts):
    def read(spark, path):
        for text in texts:
            spark.read.parquet(path).write.parquet(f"{path}-2/k={text}")
        return spark.read.parquet(f"{path}-2")

    return read


PLAIN = {
    "a catalog table": in_a_catalog,
    "a filtered catalog table": lambda spark, path: in_a_catalog(spark, path).where("k = 7 or x2 > 0"),
    "several paths": lambda spark, path: spark.read.parquet(*map(str, Path(path).glob("*.parquet"))).selectExpr(
        "*", "x2 k"
    ),
    "unused columns of odd types": with_odd_columns,
    "a partition past ASCII": with_two_partitions("Z%C3%BCrich", "é"),
    "a partition of times": with_two_partitions("2024-01-01 00%3A00%3A00", "2024-07-01 00%3A00%3A01"),
    "a partition of decimals": with_two_partitions("1" * 25, "2" * 25),
}


@classic_only
@pytest.mark.oldest
@pytest.mark.parametrize("kind", PLAIN)
def test_the_dataframes_that_people_pass_go_direct(spark, settings, tmp_path, kind):
    frame = PLAIN[kind](spark, str(write_parts(linear_frame(300, 2), tmp_path / "t")))
    assert_same_fit_either_way(lambda data: sd.glm(data, "y ~ x1 * k"), frame, settings, "direct")


@classic_only
def test_a_column_that_only_spark_can_read_is_read_by_spark(spark, automatic_route, tmp_path):
    frame = spark.read.parquet(str(write_parts(linear_frame(300, 2), tmp_path / "t"))).where("x2 > -1")
    frame = frame.withColumn("high", frame["x2"] > 0)
    fit, rows = sd.glm(frame, "y ~ x1"), frame.toPandas()
    assert fit.route == "direct" and "it computes 'high'" in " ".join(sd.glm(frame, "y ~ high").explain().split())
    np.testing.assert_allclose(fit.means(by="high"), fit.means(rows, by="high"))
    assert sd.select(frame, "x1", k=2).toPandas()["high"].count() == 2


@pytest.mark.smoke
def test_a_given_schema_that_the_files_have_and_a_file_added_later(spark, automatic_route, tmp_path):
    folder = write_parts(linear_frame(300, 2), tmp_path / "t")
    frame = spark.read.schema("y double, x1 double").parquet(str(folder))
    linear_frame(50, 2).to_parquet(folder / "late.parquet")
    fit = sd.glm(frame, "y ~ .")
    assert (fit.route, fit.n_rows) == ("dataframe" if KIND == "connect" else "direct", frame.count())
