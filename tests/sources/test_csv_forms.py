"""Dates that are not ISO, unusual numbers, and compressed files."""

import bz2
import io
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main

TIMES = pd.to_datetime(["2024-01-05 00:30", "2024-01-31 12:05", "2023-09-02 17:45", None])


def dates_file(tmp_path, texts):
    pd.DataFrame({"when": texts, "y": range(len(texts))}).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


@pytest.mark.parametrize("time", ["", " %H:%M", " %I:%M:%S %p"])
@pytest.mark.parametrize(
    "form",
    ["%Y/%m/%d", "%Y.%m.%d", "%-d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %-d, %Y", "%d.%m.%Y", "%d/%m/%Y", "%-m/%-d/%Y"],
)
def test_a_form_that_is_unambiguous_over_the_column_is_read(tmp_path, form, time):
    found = pd.to_datetime(sd.csv(dates_file(tmp_path, TIMES.strftime(form + time))).frame()["when"])
    assert found.tolist() == (TIMES if time else TIMES.normalize()).tolist()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2024", "03/04/2024"], "which number is the month"),
        (["13/02/2024", "02/13/2024"], "several forms"),
        (["31/01/24", "01/02/24"], "four-digit year"),
        (["31.01.2024", "30.02.2024"], "cannot be read"),
    ],
)
def test_any_other_is_refused(tmp_path, texts, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(sd.csv(dates_file(tmp_path, texts * 3)), "y ~ when")


def test_negatives_and_digits_as_ledgers_and_wide_keyboards_write_them(tmp_path):
    cells = ["1.5", "(2,000.25)", "3.5-", "\uff0d\uff14\uff0e\uff15", "6"]
    assert sd.csv(dates_file(tmp_path, cells)).frame()["when"].tolist() == [1.5, -2000.25, -3.5, -4.5, 6]


def zipped(content, names=("data/t.csv", "__MACOSX/._t.csv")):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {"bz2": bz2.compress, "zst": lambda content: pa.compress(content, "zstd", asbytes=True), "zip": zipped}
ROWS = pd.DataFrame({"x": range(3_000), "when": pd.date_range("2020-01-01", periods=3_000)})
CONTENT = ROWS.to_csv(index=False, date_format="%d.%m.%Y").encode()


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files_are_read_whole_or_refused(tmp_path, suffix):
    (file := tmp_path / f"t.csv.{suffix}").write_bytes(PACKERS[suffix](CONTENT))
    assert sd.glm(sd.csv(file), "x ~ when").coef["when"] == pytest.approx(1) and sd.csv(file).count() == len(ROWS)
    assert main(["glm", "--input", str(file), "--formula", "x ~ when", "--engine", "local"]) == 0
    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(sd.SubdataError, match="is whole"):
        sd.csv(file)


@pytest.mark.parametrize("suffix", PACKERS)
def test_large_ones_too(spark, tmp_path, thresholds, suffix):
    thresholds(large_csv_bytes=0, csv_sample_bytes=4_000)
    (file := tmp_path / f"t.csv.{suffix}").write_bytes(PACKERS[suffix](CONTENT))
    fit = sd.glm(sd.csv(file, spark=spark), "x ~ when")
    assert (fit.n_rows, fit.coef["when"]) == (len(ROWS), pytest.approx(1))


@pytest.mark.parametrize(("first", "message"), [("a.csv", "holds 2 files"), ("[Content_Types].xml", "Excel workbook")])
def test_an_archive_of_several_files_is_refused(tmp_path, first, message):
    (tmp_path / "t.zip").write_bytes(zipped(CONTENT, [first, "b.csv"]))
    with pytest.raises(sd.SubdataError, match=message):
        sd.csv(tmp_path / "t.zip")
