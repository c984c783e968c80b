import gzip

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.tables import as_pandas, linear_frame

FRAME = linear_frame(60, 1).round(4).assign(city=np.tile(["Köln", "Œuf, dur", "Bern"], 20), n=np.arange(60) ** 3 % 17)
FRAME.loc[3, "x1"] = np.nan
CLEAN = FRAME.to_csv(index=False)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "sep line": f"sep=;\n{EUROPEAN}".encode(),
    "tabs": FRAME.to_csv(index=False, sep="\t").encode(),
    "NA": FRAME.to_csv(index=False, na_rep="#N/A").encode(),
    "dash": FRAME.to_csv(index=False, na_rep=" - ").encode(),
    "blank rows": (CLEAN.replace("\n", "\n\n,,,\n", 3) + "  \n").encode(),
    "title": f"Sales, 2024\n\n{CLEAN}".encode(),
    "padded title": f"Sales;;;\n;;;\n{EUROPEAN}".encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def written(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def assert_clean_result(data):
    fit, expected = sd.glm(data, "y ~ ."), sd.glm(FRAME, "y ~ .")
    pd.testing.assert_frame_equal(fit.table, expected.table)
    assert fit.n_dropped == 1


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_gives_the_clean_result(tmp_path, variant):
    assert_clean_result(sd.csv(written(tmp_path, VARIANTS[variant])))


@pytest.fixture
def large(spark, thresholds):
    thresholds(large_csv_bytes=0, csv_sample_bytes=700)


@pytest.mark.parametrize("variant", ["bom", "utf-16", "cp1252", "padded title", "blank rows", "title", "gzip"])
def test_sparks_reader_gives_it_too(spark, large, tmp_path, variant):
    content = gzip.compress(EUROPEAN.encode()) if variant == "gzip" else VARIANTS[variant]
    data = sd.csv(written(tmp_path, content, "data.csv" + ".gz" * (variant == "gzip")))
    assert data.runner.spark is not None
    assert_clean_result(data)


def test_sparks_reader_names_faults_past_the_sample(spark, large, tmp_path):
    with pytest.raises(sd.SubdataError, match="'x1' holds 'oops'"):
        sd.glm(sd.csv(written(tmp_path, CLEAN + "oops,1,Bern,1\n")), "y ~ x1")
    with pytest.raises(sd.SubdataError, match="'1,2,Bern,3,4' does not have the header's 4 fields"):
        sd.glm(sd.csv(written(tmp_path, CLEAN + "1,2,Bern,3,4\n", "ragged.csv")), "y ~ x1")
    data = sd.csv(written(tmp_path, EUROPEAN, "good.csv"))
    assert sd.select(data, ["y"], k=2).toPandas()["y"].max() == FRAME["y"].max()
    fit = sd.glm(FRAME, "y ~ .")
    np.testing.assert_allclose(fit.predict(data).toPandas()["prediction"], fit.predict(FRAME)["prediction"])


def test_a_small_file_returns_sparks_rows(spark, tmp_path):
    rows = sd.select(sd.csv(written(tmp_path, CLEAN)), ["y"], k=2)
    assert rows.dtypes == [("x1", "double"), ("y", "double"), ("city", "string"), ("n", "bigint")]
    assert set(as_pandas(rows)["y"]) == {FRAME["y"].min(), FRAME["y"].max()}


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "2.000", "\u22123,25"], {}, [1234.5, 2000, -3.25]),
        (["1,234.5", "1 000", "+2e-1"], {}, [1234.5, 1000, 0.2]),
        (["1,234", "5,678", "9"], {"decimal": ","}, [1.234, 5.678, 9]),
        (["1", "-999", "3"], {"na": ["-999"]}, [1, 3]),
        (["TRUE", "false", "True"], {}, [True, False, True]),
        (["9007199254740993", "1", "2"], {}, [9007199254740993, 1, 2]),
        (["01", "02", "3A"], {"text": ["v"]}, ["01", "02", "3A"]),
        (["2024-01-31 10:00:00"] * 3, {}, [pd.Timestamp("2024-01-31 10:00")] * 3),
    ],
)
def test_values(tmp_path, cells, options, expected):
    path = written(tmp_path, "i;v\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells)))
    assert sd.select(sd.csv(path, **options), ["v"])["v"].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "three"], "'v' holds 'three' where a number belongs"),
        (["5%", "6%", "7%"], "'v' holds '5%'"),
        (["1,234", "5,678", "9"], "'v' holds '1,234'.*decimal="),
        (["01/02/2024"] * 3, "'v' holds '01/02/2024', and it is not clear"),
    ],
)
def test_a_doubtful_column_is_an_error_once_used(tmp_path, cells, message):
    data = sd.csv(written(tmp_path, "i;v\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))))
    assert len(sd.select(data, ["i"])) == 3
    with pytest.raises(sd.SubdataError, match=message):
        sd.glm(data, "i ~ v")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no header"), (b"1,2\n3,4\n", "starts with numbers"), (b"a,b\n1,2\n3\n4,5\n", "'3' does not have"),
        ("a\nKöln\nKöln\n".encode() + b"K\xf6ln\n", "stray byte in line 4"),
        (b"PK\x03\x04rest", "is whole"), (b"\xd0\xcf\x11\xe0", "Excel"),
        (gzip.compress(CLEAN.encode())[:50], "cannot be read"),
    ],
)  # fmt: skip
def test_what_is_not_a_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(sd.SubdataError, match=message):
        sd.csv(written(tmp_path, content))


def test_another_code_page_warns_and_can_be_named(tmp_path):
    path = written(tmp_path, "город,y\nКиев,1\n".encode("cp1251"))
    with pytest.warns(sd.SubdataWarning, match="encoding="):
        sd.csv(path)
    assert sd.select(sd.csv(path, encoding="cp1251"), ["y"])["город"].tolist() == ["Киев"]


def test_a_totals_row_warns(tmp_path):
    with pytest.warns(sd.SubdataWarning, match="looks like totals"):
        sd.csv(written(tmp_path, "city,y\nBern,1\nBonn,2\nTotal,3\n"))


def test_long_identifiers_are_never_merged(tmp_path):
    def column(*cells):
        return sd.select(sd.csv(written(tmp_path, "i,v\n" + "".join(f"1,{cell}\n" for cell in cells))), ["v"])["v"]

    assert list(column(2**60 + 1, "-", 2)) == [2**60 + 1, 2]
    assert list(column(10**25 + 1, 10**25)) == [10**25 + 1, 10**25]
    assert list(column("1.5", 10**21)) == [1.5, 1e21]
    with pytest.raises(sd.SubdataError, match="a double would round it"):
        column(2**60 + 1, "1.15292E+18")


def test_a_quote_that_is_never_closed_swallows_no_rows(tmp_path):
    with pytest.raises(sd.SubdataError, match="'2,\"b' of .* never closed"):
        sd.csv(written(tmp_path, 'y,g\n1,5" disk\n2,"b\n3,c\n'))


def test_what_spark_would_hide_or_cannot_unpack_is_read_on_the_driver(spark, large, tmp_path):
    for name, content in (("_data.csv", CLEAN), ("packed.csv", VARIANTS["gzip"])):
        data = sd.csv(written(tmp_path, content, name))
        assert data.route == "memory"
        assert_clean_result(data)


@pytest.mark.parametrize("cell", ["02134", "+4412345", "12345678901234567.89"])
def test_copying_a_code_as_a_number_warns(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"x,y,code\n1,2,{cell}\n2,1,7\n4,5,8\n")
    fit = sd.glm(sd.csv(tmp_path / "a.csv"), "y ~ x", cov="hc1")
    assert not fit.warnings
    with pytest.warns(sd.SubdataWarning, match="'code' holds .* text="):
        fit.predict(sd.csv(tmp_path / "a.csv"))
    assert fit.predict(sd.csv(tmp_path / "a.csv", text="code"))["code"][0] == cell
