import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_subdata as sd
from tests.tables import linear_frame, write_parts


def test_partition_folders_become_typed_columns(tmp_path):
    frame = linear_frame(120, 1).assign(
        year=np.repeat([2020, 2021], 60),
        day=np.tile([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], 60),
        city=np.tile(["a/b c", "x=y", None], 40),
    )
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path, ["year", "day", "city"])
    for marker in ("_SUCCESS", ".part-0.crc", "_temporary/0/part-9"):
        (tmp_path / marker).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / marker).write_text("not parquet")
    rows = sd.select(sd.parquet(tmp_path), ["year"], k=500).sort_values("y", ignore_index=True)
    pd.testing.assert_frame_equal(rows, frame.sort_values("y", ignore_index=True).astype({"year": "int32"}))
    assert sd.iboss(sd.parquet(tmp_path), "y ~ x1 + city").n_dropped == 40
    assert len(sd.select(sd.parquet(tmp_path), ["year"], k=3)) == 3


@pytest.mark.parametrize("size", [3, 500])
def test_a_truncated_file_is_named(tmp_path, size):
    file = write_parts(linear_frame(300, 2), tmp_path / "t") / "part-0001.parquet"
    file.write_bytes(file.read_bytes()[:size])
    with pytest.raises(sd.SubdataError, match=r"part-0001\.parquet' is not a whole Parquet file"):
        sd.parquet(tmp_path / "t")


def test_damage_found_by_a_worker_is_named(spark, tmp_path):
    file = write_parts(linear_frame(300, 2), tmp_path / "t") / "part-0001.parquet"
    file.write_bytes(b"PAR1" + b"\xff" * 200 + file.read_bytes()[204:])
    with pytest.raises(sd.SubdataError, match=r"part-0001\.parquet' is not a whole Parquet file"):
        sd.iboss(sd.parquet(tmp_path / "t"), "y ~ .")


def test_harmless_differences_between_files_are_read(tmp_path):
    frame = linear_frame(90, 1).assign(g=np.tile(["a", "b"], 45))
    frame[:30].astype({"g": "category"}).to_parquet(tmp_path / "a.parquet")
    frame[30:60][["g", "y", "x1"]].sample(frac=1, random_state=0).to_parquet(tmp_path / "b.parquet")
    frame[60:].assign(g=None).to_parquet(tmp_path / "c.parquet")
    np.testing.assert_allclose(sd.iboss(sd.parquet(tmp_path), "y ~ .").table, sd.iboss(frame[:60], "y ~ .").table)


def test_a_missing_or_empty_folder(tmp_path):
    with pytest.raises(sd.SubdataError, match="does not exist"):
        sd.parquet(tmp_path / "nothing")
    with pytest.raises(sd.SubdataError, match="holds no Parquet files"):
        sd.parquet(tmp_path)


def test_many_footers_are_read_by_the_workers(spark, tmp_path, thresholds):
    thresholds(footers_per_task=2)
    frame = linear_frame(500, 2)
    data = sd.parquet(write_parts(frame, tmp_path / "t", [10, 50, 200, 210]))
    np.testing.assert_allclose(sd.iboss(data, "y ~ .", k=40).table, sd.iboss(frame, "y ~ .", k=40).table)
