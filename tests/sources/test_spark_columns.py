"""Columns whose meaning only Spark's own account gives: collations, padding, vectors, intervals and variants."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.laws.tables import as_json
from tests.tables import linear_frame, write_parts

WORD = "element_at(array('a', 'A', 'b', 'B', 'c'), int(id % 5) + 1)"


@pytest.fixture
def spark_4(spark):
    if spark.version < "4":
        pytest.skip("collations and variants came with Spark 4")
    return spark


@pytest.fixture
def collated(spark_4, tmp_path):
    word = f"collate({WORD}, 'UTF8_LCASE')"
    columns = [
        "id",
        "sin(id) y",
        "cos(3 * id) x",
        f"{word} s",
        f"named_struct('s', {word}) box",
        f"upper({WORD}) plain",
    ]
    spark_4.range(0, 100, 1, 2).selectExpr(*columns).write.parquet(path := str(tmp_path / "t"))
    return path


def predictions(fit, data):
    return [row.prediction for row in fit.predict(data).orderBy("id").collect()]


@pytest.mark.parametrize("opened", ["sd.parquet", "DataFrame"])
def test_levels_and_keys_follow_a_collation(spark, collated, opened):
    frame = spark.read.parquet(collated)
    data = sd.parquet(collated) if opened == "sd.parquet" else frame
    rows = frame.drop("s", "box").toPandas().sort_values("id")
    for formula in ("y ~ s", "y ~ box.s", "y ~ x | s"):
        fit, expected = sd.glm(data, formula), sd.glm(rows, formula.replace("box.s", "s").replace("s", "plain"))
        np.testing.assert_allclose(fit.table, expected.table)
        np.testing.assert_allclose(predictions(fit, data), expected.predict(rows)["prediction"])
    assert sd.jackknife(data, sd.stats.mean("y"), by="s", size=10, subsamples=5).n_rows == 100
    assert sd.glm_by(data, "y ~ x", by="s").count() == 2 * rows["plain"].nunique()
    assert as_json(sd.select(data, ["x", "s"], k=100)) == as_json(frame)


def test_a_fit_on_plain_text_keeps_its_levels_apart_on_a_collated_table(spark, collated):
    frame = spark.read.parquet(collated)
    rows = frame.selectExpr("id", "y", "collate(s, 'UTF8_BINARY') s").toPandas().sort_values("id")
    for formula in ("y ~ s", "y ~ id | s"):
        fit = sd.glm(rows, formula)
        np.testing.assert_allclose(predictions(fit, frame), fit.predict(rows)["prediction"])


def test_a_filter_on_a_collated_column_is_sparks(spark, collated):
    for where in ("s = 'a' and id < 50", "box.s in ('B', 'c')"):
        data = sd.parquet(collated, where=where)
        assert (data.route, data.count()) == ("dataframe", spark.read.parquet(collated).where(where).count())
    assert sd.glm(sd.parquet(collated, where="id < 50"), "y ~ x").route == "direct"


def test_a_longer_constant_than_a_char_column_goes_to_spark(spark, tmp_path):
    account = '{"type":"struct","fields":[{"name":"c","type":"string","nullable":true,"metadata":%s}]}'
    notes = {"org.apache.spark.sql.parquet.row.metadata": account % '{"__CHAR_VARCHAR_TYPE_STRING":"char(3)"}'}
    pq.write_table(pa.table({"c": ["a  ", "ab ", "abc"]}).replace_schema_metadata(notes), tmp_path / "a.parquet")
    for where in ("c = 'a'", "c > 'ab'", "c = 'a    '", "c in ('a', 'ab   ')"):
        assert sd.parquet(tmp_path, where=where).count() == spark.read.parquet(str(tmp_path)).where(where).count() > 0


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_job_keeps_sparks_own_types(spark_4, settings, tmp_path, engine):
    from pyspark.ml.functions import array_to_vector

    settings("spark.sql.variant.writeShredding.enabled", "false")
    columns = [
        "sin(id) x1", "array(cos(id)) v", "make_ym_interval(0, int(id)) months", "make_dt_interval(int(id)) days",
        f"collate({WORD}, 'UNICODE_CI') s", "parse_json(string(id)) json", "int(id % 2) k",
        "named_struct('at', timestamp_seconds(id)) box",
    ]  # fmt: skip
    rows = spark_4.range(0, 10, 1, 1).selectExpr(*columns).withColumn("v", array_to_vector("v"))
    rows.write.parquet(path := str(tmp_path / "t"), partitionBy="k")
    (fit := sd.glm(linear_frame(9, 1), "y ~ x1")).save(tmp_path / "fit.json")
    job = ["predict", "--engine", engine, "--model", str(tmp_path / "fit.json"), "--input", path]
    assert main([*job, "--output", str(tmp_path / "out")]) == 0
    expected = spark_4.read.parquet(path)
    for copy in (spark_4.read.parquet(str(tmp_path / "out")), fit.predict(sd.parquet(path))):
        assert copy.drop("prediction").dtypes == expected.dtypes
        assert as_json(copy.drop("prediction")) == as_json(expected)


def test_a_shredded_variant_is_copied_by_spark(spark_4, settings, tmp_path):
    settings("spark.sql.variant.writeShredding.enabled", "true")
    settings("spark.sql.variant.forceShreddingSchemaForTest", "bigint")
    spark_4.range(0, 9, 1, 1).selectExpr("sin(id) y", "parse_json(string(id)) v").write.parquet(
        path := str(tmp_path / "t")
    )
    with pytest.raises(sd.SubdataError, match="'v' holds a shredded variant"):
        sd.select(sd.parquet(path), "y")
    assert main(["select", "--columns", "y", "--input", path, "--output", str(tmp_path / "out")]) == 0
    assert as_json(spark_4.read.parquet(str(tmp_path / "out"))) == as_json(spark_4.read.parquet(path))


def test_nanoseconds_that_a_dataframe_would_lose_bring_a_warning(spark, tmp_path, recwarn):
    frame = linear_frame(9, 1).assign(whole=pd.Timestamp("2024-01-01"))
    fit = sd.glm(frame, "y ~ x1")
    fit.predict(sd.parquet(write_parts(frame, tmp_path / "whole", 1)))
    assert not [each for each in recwarn if issubclass(each.category, sd.SubdataWarning)]
    data = sd.parquet(write_parts(frame.assign(at=pd.Timestamp(1)), tmp_path / "fine", 1))
    for call in (fit.predict, lambda data: sd.select(data, "y")):
        with pytest.warns(sd.SubdataWarning, match="no nanoseconds, so those of 'at' are cut"):
            call(data)
