"""No key or token is printed or saved, wherever it was typed."""

import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from spark_subdata.redaction import without_secrets
from tests.tables import linear_frame

SECRET = "wJalr/K7MDENG+bPxRfiCY"
JOB = ["glm", "--formula", "y ~ x1", "--engine", "local", "--input", "rows.parquet"]


@pytest.mark.parametrize(
    "arguments",
    [
        [*JOB, "--storage-options", "access_key=a", f"secret_key={SECRET}"],
        [*JOB, "--storage-options", "secret_key", SECRET],
        [*JOB, "--storage-options", f"secret_key:{SECRET}"],
        [*JOB, "--storage-option", f"secret_key={SECRET}"],
        [*JOB, f"--storage_options=secret_key={SECRET}"],
        [*JOB, "--secret-key", SECRET],
        [*JOB, f"--secret-key={SECRET}"],
        [*JOB, f"--overwrite={SECRET}"],
        [*JOB, f"secret_key={SECRET}"],
        [*JOB, f"key={SECRET}"],
        [*JOB, "--seed", f"AWS_SECRET_ACCESS_KEY={SECRET}"],
        [*JOB, "--config", f"token={SECRET}"],
        ["--storage-options", f"secret_key={SECRET}", *JOB],
        ["--secret", SECRET, *JOB],
        [*JOB[:-1], f"unknown://me:{SECRET}@host/table"],
        [*JOB[:-1], f"unknown://host/table?sv=1&sig={SECRET}"],
    ],
    ids=lambda arguments: " ".join(each for each in arguments if each not in JOB).replace(SECRET, "S"),
)
def test_a_mistyped_command_shows_no_secret(arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    linear_frame(20, 1).to_parquet("rows.parquet")
    try:
        code = main(arguments)
    except SystemExit as stop:
        code = stop.code
    shown = "".join(capsys.readouterr())
    assert code in (2, 3) and "error" in shown
    assert not any(part in shown for part in SECRET.split("/"))


def test_an_unexpected_failure_shows_no_secret(monkeypatch, capsys):
    def fail(settings):
        raise RuntimeError(f"cannot connect to jdbc:postgresql://db/sales;password={SECRET}")

    monkeypatch.setattr("spark_subdata.cli.main.check_output", fail)
    assert main(JOB) == 1
    shown = capsys.readouterr().err
    assert "cannot connect" in shown and SECRET not in shown


def test_a_key_given_as_an_options_name_is_not_quoted():
    with pytest.raises(sd.SubdataError, match="no storage option") as caught:
        sd.parquet("s3://bucket/t", storage_options={SECRET: "="})
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    ["hdfs://name:8020/user/ann@corp/t", "abfss://box@account.dfs.core.windows.net/t", "lake/date_key=2024/part-?.csv"],
)
def test_an_ordinary_path_is_shown_whole(text):
    assert without_secrets(text) == text


def test_a_config_that_cannot_be_read_shows_no_secret(capsys):
    assert main(["glm", "--config", "unknown://user:hunter2@host/job.toml"]) == 2
    assert "hunter2" not in capsys.readouterr().err
