"""sd.iceberg against pyiceberg's own scan."""

import datetime
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.types import DoubleType, LongType

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.sources.lakes import add_delete_file, iceberg_table
from tests.tables import linear_frame, rows_of

FRAME = linear_frame(600, 2).assign(id=np.arange(600, dtype=np.int32), day=np.repeat(["mon", "tue", None], 200))
TABLE = pa.Table.from_pandas(FRAME, preserve_index=False).replace_schema_metadata()


@pytest.fixture
def table(tmp_path):
    table = iceberg_table(tmp_path, TABLE.schema)
    table.append(TABLE[:300])
    table.append(TABLE[300:])
    return table


def data_files(table):
    return sorted((task.file for task in table.scan().plan_files()), key=lambda file: file.lower_bounds[4][::-1])


def test_only_the_current_snapshot_is_read(table):
    table.delete("id < 100")
    fit = sd.glm(sd.iceberg(table), "y ~ x1 + day")
    np.testing.assert_allclose(fit.table, sd.glm(FRAME[100:], "y ~ x1 + day").table)
    assert rows_of(sd.iceberg(table.metadata_location)) == rows_of(TABLE[100:])


def test_columns_go_by_field_id(table):
    for old, new in (("x1", "spare"), ("x2", "x1"), ("spare", "x2")):
        table.update_schema().rename_column(old, new).commit()
    table.update_schema().delete_column("y").update_column("id", LongType()).commit()
    table.update_schema().add_column("y", DoubleType()).commit()
    table.append(pa.table({"x2": [1.0], "x1": [2.0], "id": [2**40], "day": ["thu"], "y": [3.0]}))
    found = sd.iceberg(table).to_table()
    assert rows_of(found) == rows_of(table.scan().to_arrow())
    assert found["y"].null_count == 600
    assert rows_of(sd.iceberg(table, where="x1 > 1")) == rows_of(table.scan("x1 > 1.0").to_arrow())


def test_nested_fields_go_by_field_id(tmp_path):
    by_name = pa.map_(pa.string(), pa.struct({"u": pa.int64(), "v": pa.int64()}))
    tags = pa.array([[("a", {"u": 5, "v": 6})], []], by_name)
    rows = pa.table({"point": [{"u": 1, "v": 2}, None], "path": [[{"u": 3, "v": 4}], []], "tags": tags})
    table = iceberg_table(tmp_path, rows.schema)
    table.append(rows)
    for parent in ("point", "path.element", "tags.value"):
        table.update_schema().rename_column(f"{parent}.u", "w").commit()
        table.update_schema().rename_column(f"{parent}.v", "u").commit()
    assert sd.iceberg(table).to_table().to_pylist() == [
        {"point": {"w": 1, "u": 2}, "path": [{"w": 3, "u": 4}], "tags": [("a", {"w": 5, "u": 6})]},
        {"point": None, "path": [], "tags": []},
    ]


@pytest.mark.oldest  # pyiceberg needs a newer pyarrow to write files, but not to name them.
def test_added_files_go_by_the_name_mapping(tmp_path):
    table = iceberg_table(tmp_path, TABLE.schema)
    pq.write_table(TABLE, tmp_path / "old.parquet")
    table.add_files([str(tmp_path / "old.parquet")])
    table.update_schema().rename_column("x1", "first").commit()
    assert sd.iceberg(table).to_table()["first"].equals(TABLE["x1"])
    table.transaction().remove_properties("schema.name-mapping.default").commit_transaction()
    with pytest.raises(sd.SubdataError, match="by a field id"):
        sd.glm(sd.iceberg(table), "y ~ first")


def test_files_that_the_filter_rules_out_are_never_opened(tmp_path):
    start = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    rows = TABLE.append_column("at", pa.array([start + datetime.timedelta(hours=i) for i in range(600)]))
    table = iceberg_table(tmp_path, rows.schema)
    table.update_spec().add_identity("day").commit()
    table.append(rows)
    assert rows_of(sd.iceberg(table)) == rows_of(rows)
    Path(data_files(table)[0].file_path.removeprefix("file://")).unlink()
    for where in ("day is null or day = 'tue'", "id >= 200", "at >= '2024-01-09 08:00:00'"):
        assert rows_of(sd.iceberg(table, where=where)) == rows_of(rows[200:])


def test_position_deletes_are_applied(table):
    first, second = (file.file_path for file in data_files(table))
    table = add_delete_file(table, pa.table({"file_path": [first, first, second], "pos": [0, 299, 7]}))
    assert rows_of(sd.iceberg(table)) == rows_of(table.scan().to_arrow())
    assert set(range(600)) - set(sd.iceberg(table).to_table()["id"].to_pylist()) == {0, 299, 307}


@pytest.mark.parametrize(
    ("content", "file_format", "named"),
    [
        ("EQUALITY_DELETES", "PARQUET", "equality deletes"),
        ("POSITION_DELETES", "PUFFIN", "deletion vectors"),
        ("POSITION_DELETES", "AVRO", "AVRO files"),
    ],
)
def test_other_deletes_are_refused_by_name(table, content, file_format, named):
    with pytest.raises(sd.SubdataError, match=f"uses {named}.*pass the DataFrame"):
        sd.iceberg(add_delete_file(table, pa.table({"id": [1]}), content, file_format))


def test_a_folder_gives_its_newest_metadata_with_a_warning(table, tmp_path):
    with pytest.warns(sd.SubdataWarning, match="only the catalog knows"):
        assert sd.iceberg(table.location()).count() == 600
    for path in (table.location(), table.metadata_location):
        job = ["glm", "--input", path, "--where", "id < 50", "--formula", "y ~ x1", "--overwrite"]
        assert main([*job, "--output", str(tmp_path / "fit")]) == 0
        assert sd.load(tmp_path / "fit").n_rows == 50
    newest = Path(table.metadata_location.removeprefix("file://"))
    newest.with_name(newest.name[:6] + "rival.metadata.json").write_bytes(newest.read_bytes())
    with pytest.raises(sd.SubdataError, match="whether .* was committed"):
        sd.iceberg(table.location())


def test_what_is_no_table_is_refused(tmp_path):
    with pytest.raises(sd.SubdataError, match="not an Iceberg table"):
        sd.iceberg(tmp_path)
    with pytest.raises(sd.SubdataError, match="not a DataFrame"):
        sd.iceberg(FRAME)


def test_on_spark(spark, table):
    rows = sd.select(sd.iceberg(table, where="id >= 100"), "x1", k=4)
    assert sorted(row.id for row in rows.collect()) == sorted(sd.select(FRAME[100:], "x1", k=4)["id"])


def test_an_older_snapshot_has_its_own_rows_and_columns(table, tmp_path):
    first = table.snapshots()[0].snapshot_id
    table.manage_snapshots().create_tag(first, "monday").create_branch(first, "trial").commit()
    table.update_schema().rename_column("x1", "first").commit()
    for snapshot in (first, "monday"):
        assert rows_of(sd.iceberg(table, snapshot=snapshot)) == rows_of(table.scan(snapshot_id=first).to_arrow())
    assert sd.iceberg(table, snapshot="trial", where="first > 0").count() == (FRAME["x1"][:300] > 0).sum()
    with pytest.raises(sd.SubdataError, match="no snapshot 5.*'monday'"):
        sd.iceberg(table, snapshot=5)
    job = ["glm", "--input", table.metadata_location, "--formula", "y ~ x1", "--output", str(tmp_path / "fit")]
    assert main([*job, "--snapshot", str(first)]) == 0 and sd.load(tmp_path / "fit").n_rows == 300


def test_bounds_from_before_a_date_was_promoted_are_days(tmp_path):
    rows = pa.table({"day": [datetime.date(2024, 1, day) for day in (1, 2, 3)]})
    table = iceberg_table(tmp_path, rows.schema)
    table.append(rows)
    described = json.loads(table.metadata.model_dump_json())
    [old] = described["schemas"]
    described["schemas"].append(old | {"schema-id": 1, "fields": [old["fields"][0] | {"type": "timestamp"}]})
    (file := tmp_path / "v9.metadata.json").write_text(json.dumps(described | {"current-schema-id": 1}))
    assert [sd.iceberg(file, where=f"day >= '2024-01-0{day}'").count() for day in (1, 2, 4)] == [3, 2, 0]
