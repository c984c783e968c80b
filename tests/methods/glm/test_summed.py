"""A linear fit from the sums that Spark takes within cells is the fit on the rows."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from spark_subdata.sources.dataframe import DataFrameSource
from tests.tables import write_parts

N = 12_000


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({
        "time": 1.7e9 + 1e3 * rng.standard_normal(N),
        "small": pd.array(rng.integers(0, 9, N), "Int64"),
        "g": rng.choice(["a", "b", "c", None], N, p=[0.4, 0.3, 0.29, 0.01]),
        "k": rng.integers(0, 14, N),
        "one": 0.1,
    })  # fmt: skip
    frame["y"] = 1e-3 * (frame["time"] - 1.7e9) + frame["k"] + rng.standard_normal(N) * (1 + 3 * (frame["g"] == "c"))
    frame.loc[:30, "small"] = None
    frame.loc[25:27, ["g", "y"]] = ["only in dropped rows", np.nan]
    return frame.assign(of_k=np.sqrt(frame["k"]))


@pytest.fixture
def rows(spark, frame, tmp_path, thresholds):
    thresholds(min_kept_bytes=0, probed_rows=1_000)
    return spark.read.parquet(str(write_parts(frame, tmp_path / "t", 2)))


@pytest.mark.parametrize(
    "formula", [pytest.param("y ~ g + C(k) + time + small + one + of_k", marks=pytest.mark.smoke), "y ~ 0 + g / small"]
)
def test_the_fit_and_its_warnings_are_those_of_the_rows(rows, frame, monkeypatch, formula):
    read = DataFrameSource.read
    monkeypatch.setattr(
        DataFrameSource,
        "read",
        lambda self, what, task: pytest.fail() if "y" in what.columns else read(self, what, task),
    )
    fit, expected = sd.glm(rows, formula), sd.glm(frame, formula)
    assert (fit.passes, fit.n_rows, fit.n_dropped) == (1, expected.n_rows, expected.n_dropped)
    pd.testing.assert_frame_equal(fit.table.iloc[:, :2], expected.table.iloc[:, :2], rtol=1e-7)
    assert (fit.deviance, fit.aic) == pytest.approx((expected.deviance, expected.aic), rel=1e-9)
    assert [text[:40] for text in fit.warnings] == [text[:40] for text in expected.warnings]


def test_bad_values_are_refused_as_a_scan_would(rows):
    with pytest.raises(sd.SubdataError, match="'g' has missing values"):
        sd.glm(rows, "y ~ g + time", missing="raise")
    infinite = rows.selectExpr("g", "y", "IF(k = 3, (small - 4.5D) * double('inf'), time) AS time")
    with pytest.raises(sd.SubdataError, match="'time' holds an infinity"):
        sd.glm(infinite, "y ~ g + time")
