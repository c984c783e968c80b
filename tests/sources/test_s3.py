"""An S3 server of the test's own, reached with explicit keys."""

import uuid

import numpy as np
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from spark_subdata.sources.files.parquet_output import parquet_bytes
from tests.sources.lakes import iceberg_table
from tests.tables import linear_frame, write_parts

FRAME = linear_frame(300, 2).assign(id=np.arange(300))
TABLE = pa.Table.from_pandas(FRAME, preserve_index=False).replace_schema_metadata()
SECRET = "a-secret-for-tests"


@pytest.fixture(scope="module")
def endpoint():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def options(endpoint):
    return {"access_key": "test", "secret_key": SECRET, "region": "us-east-1", "endpoint_override": endpoint}


class Bucket:
    def __init__(self, options):
        from pyarrow.fs import S3FileSystem

        self.files = S3FileSystem(**options, allow_bucket_creation=True)
        self.name = uuid.uuid4().hex
        self.uri = f"s3://{self.name}"
        self.files.create_dir(self.name)

    def put(self, key, content):
        with self.files.open_output_stream(f"{self.name}/{key}") as stream:
            stream.write(content)

    def listing(self):
        entries = self.files.get_file_info(pa.fs.FileSelector(self.name, recursive=True))
        return sorted(entry.path.partition("/")[2] for entry in entries if entry.is_file)


@pytest.fixture
def bucket(options):
    bucket = Bucket(options)
    bucket.put("t/k=1/a.parquet", parquet_bytes(TABLE[:100]))
    bucket.put("t/k=2/a.parquet", parquet_bytes(TABLE[100:]))
    return bucket


def flags(options):
    return [word for name, value in options.items() for word in ("--storage-options", f"{name}={value}")]


def test_fit_save_load_and_report(bucket, options):
    data = sd.parquet(f"{bucket.uri}/t/k=*", where="k = 2", storage_options=options)
    fit = sd.glm(data, "y ~ x1")
    np.testing.assert_allclose(fit.table, sd.glm(FRAME[100:], "y ~ x1").table)
    for _ in range(2):
        fit.save(f"{bucket.uri}/fit.json", storage_options=options)
    fit.report(f"{bucket.uri}/fit.html", storage_options=options)
    assert sd.load(f"{bucket.uri}/fit.json", storage_options=options).table.equals(fit.table)
    assert bucket.listing()[:-2] == ["fit.html", "fit.json"]
    assert SECRET not in repr(data) + bucket.files.open_input_file(f"{bucket.name}/fit.json").read().decode()


def test_the_commands(bucket, options):
    job = ["--input", f"{bucket.uri}/t", *flags(options), "--output"]
    assert main(["glm", *job, f"{bucket.uri}/fit", "--formula", "y ~ x1"]) == 0
    assert main(["glm", *job, f"{bucket.uri}/fit", "--formula", "y ~ x2"]) == 4
    assert main(["glm", *job, f"{bucket.uri}/fit", "--formula", "y ~ x2", "--overwrite"]) == 0
    assert main(["predict", *job, f"{bucket.uri}/scored", "--model", f"{bucket.uri}/fit"]) == 0
    assert bucket.listing()[:-2] == [
        "fit/coefficients.csv",
        "fit/model.json",
        "fit/report.html",
        "scored/part-0.parquet",
    ]
    scored = sd.parquet(f"{bucket.uri}/scored", storage_options=options).to_table()
    np.testing.assert_allclose(scored["prediction"], sd.glm(FRAME, "y ~ x2").predict(FRAME)["prediction"])


def test_updates_and_csv(bucket, options):
    for i, rows in enumerate((FRAME[:100], FRAME[100:])):
        bucket.put(f"day{i}.csv", rows.to_csv(index=False).encode())
        new = sd.csv(f"{bucket.uri}/day{i}.csv", storage_options=options)
        sd.update_subdata(new, "x1", path=f"{bucket.uri}/kept", key="id", k=10, storage_options=options)
    kept = sd.parquet(f"{bucket.uri}/kept", storage_options=options).to_table()["id"].to_pylist()
    assert sorted(kept) == sd.select(FRAME, "x1", key="id", k=10)["id"].tolist()


def test_delta_with_its_own_spelling_of_the_options(bucket, endpoint):
    from deltalake import write_deltalake

    options = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_REGION": "us-east-1"}
    options |= {"AWS_ENDPOINT_URL": endpoint, "AWS_ALLOW_HTTP": "true"}
    write_deltalake(f"{bucket.uri}/d", TABLE, storage_options=options)
    write_deltalake(f"{bucket.uri}/d", TABLE[:40], mode="overwrite", storage_options=options)
    assert sd.glm(sd.delta(f"{bucket.uri}/d", storage_options=options), "y ~ x1").n_rows == 40
    with pytest.raises(sd.SubdataError, match="holds a Delta table"):
        sd.parquet(f"{bucket.uri}/d/*.parquet", storage_options=options)


def test_iceberg_with_the_tables_keys_or_fsspecs(bucket, endpoint, tmp_path):
    keys = {
        "s3.access-key-id": "test",
        "s3.secret-access-key": SECRET,
        "s3.region": "us-east-1",
        "s3.endpoint": endpoint,
    }
    table = iceberg_table(tmp_path, TABLE.schema, warehouse=f"{bucket.uri}/warehouse", **keys)
    table.append(TABLE)
    options = {"key": "test", "secret": SECRET, "client_kwargs": {"endpoint_url": endpoint, "region_name": "us-east-1"}}
    for data in (sd.iceberg(table), sd.iceberg(table.metadata_location, storage_options=options)):
        assert sd.glm(data, "y ~ x1").n_rows == 300


def test_a_misspelt_option_is_refused_without_its_value(options):
    with pytest.raises(sd.SubdataError, match="no storage option 'secret_kye'. Did you mean 'secret_key'") as caught:
        sd.parquet("s3://bucket/t", storage_options=options | {"secret_kye": SECRET})
    assert SECRET not in str(caught.value)


def test_spark_tasks_read_and_write_with_the_same_keys(spark, bucket, options, tmp_path):
    fit = sd.glm(sd.parquet(f"{bucket.uri}/t", storage_options=options), "y ~ x1")
    fit.save(tmp_path / "fit.json")
    job = ["predict", "--engine", "spark", "--model", str(tmp_path / "fit.json"), *flags(options)]
    assert main([*job, "--input", str(write_parts(FRAME, tmp_path / "t")), "--output", f"{bucket.uri}/scored"]) == 0
    scored = sd.parquet(f"{bucket.uri}/scored", storage_options=options).to_table()
    np.testing.assert_allclose(scored["prediction"], fit.predict(FRAME)["prediction"])


def test_keys_in_a_uri_are_used_and_never_shown(bucket, endpoint, tmp_path, capsys):
    def uri(path):
        query = f"region=us-east-1&scheme=http&endpoint_override={endpoint.removeprefix('http://')}"
        return f"s3://test:{SECRET}/more@{bucket.name}/{path}?{query}"

    fit = ["glm", "--engine", "local", "--formula", "y ~ x1", "--input"]
    jobs = [
        ([*fit, uri("t"), "--output", uri("fit")], 0),
        ([*fit, uri("t"), "--output", uri("fit")], 4),
        ([*fit, uri("t"), "--output", uri("t"), "--overwrite"], 2),
        ([*fit, uri("absent")], 3),
        (["predict", "--model", uri("fit"), "--input", uri("t"), "--output", uri("scored")], 0),
        (["compare", "--models", uri("fit"), "--output", str(tmp_path / "fits.html")], 0),
    ]
    assert [main(job) for job, _ in jobs] == [code for _, code in jobs]
    saved = bucket.files.open_input_file(f"{bucket.name}/fit/model.json").read().decode()
    shown = "".join(capsys.readouterr()) + repr(sd.parquet(uri("t")))
    assert SECRET not in shown + saved + (tmp_path / "fits.html").read_text()
