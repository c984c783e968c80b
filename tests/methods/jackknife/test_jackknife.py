import array_api_strict
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

import spark_subdata as sd
from spark_subdata.engine.gpu import Device, device_index
from spark_subdata.methods.jackknife import batches
from spark_subdata.stats import corr, custom, kurtosis, mean, ratio, skewness, slope, std
from tests.methods.jackknife.reference import INPUTS, STATISTICS, leave_one_out
from tests.sessions import has_gpu
from tests.simulations import jackknife as study
from tests.tables import linear_frame, write_parts


@pytest.fixture
def drawn(monkeypatch):
    """The subsamples that in-process runs draw."""
    seen, run_batch = [], batches.run_batch

    def record(device, samples, **rest):
        seen.append(samples)
        return run_batch(device, samples, **rest)

    monkeypatch.setattr(batches, "run_batch", record)
    return seen


def test_every_statistic_equals_a_leave_one_out_loop(drawn):
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(500, 3)), columns=INPUTS)
    result = sd.jackknife(frame, STATISTICS, size=20, subsamples=7)

    whole, debiased, products = [], [], 0
    for rows in drawn[0].transpose(1, 0, 2):
        plain, differences = leave_one_out(rows)
        whole.append(plain)
        debiased.append(whole[-1] - 19 * differences.mean(axis=0))
        products += differences.T @ differences
    expected = (1 / 7 + 20 / 500) * products / 7
    np.testing.assert_allclose(result.table["estimate_plain"], np.mean(whole, axis=0), rtol=1e-9)
    np.testing.assert_allclose(result.table["estimate"], np.mean(debiased, axis=0), rtol=1e-9)
    np.testing.assert_allclose(result.table["std_error"], np.sqrt(np.diag(expected)), rtol=1e-9)
    np.testing.assert_allclose(result.cov, expected, rtol=1e-9)
    assert list(result.table.index[[0, 7, 10]]) == ["mean(a)", "corr(b, a)", "slope(c ~ a + b)[a]"]


@pytest.mark.parametrize("pools", [False, True])
def test_nothing_leaves_a_device_that_is_not_the_host(pools):
    xp, samples = array_api_strict, np.random.default_rng(1).lognormal(size=(3, 5, 30))
    elsewhere, moves = xp.Device("device1"), []

    def upload(array):
        moves.append(array)
        return xp.asarray(array, device=elsewhere)

    def download(array):
        assert array.device == elsewhere
        return np.asarray(array.to_device(xp.Device("CPU_DEVICE")))

    with pytest.raises(RuntimeError):
        np.asarray(xp.asarray(samples, device=elsewhere))
    found = batches.run_batch(Device("gpu", "0", xp, upload, download), samples, INPUTS, STATISTICS, pools)
    expected = batches.run_batch(Device("cpu", None), samples, INPUTS, STATISTICS, pools)
    np.testing.assert_allclose(found.pooled_plain, expected.pooled_plain)
    np.testing.assert_allclose(found.debiased, expected.debiased)
    np.testing.assert_allclose(found.products, expected.products)
    assert len(moves) == 1


@pytest.mark.skipif(not has_gpu(), reason="needs a GPU")
def test_a_gpu_gives_the_numbers_of_the_cpu():
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(5000, 3)), columns=INPUTS)
    on_gpu, on_cpu = (sd.jackknife(frame, STATISTICS, size=200, device=device) for device in ("gpu", "cpu"))
    assert on_gpu.device == "gpu"
    np.testing.assert_allclose(on_gpu.table, on_cpu.table, rtol=1e-7)


@pytest.mark.skipif(has_gpu(), reason="needs a machine without a GPU")
def test_without_a_gpu_auto_falls_back_and_gpu_is_an_error(route):
    data = route(linear_frame(200, 1))
    auto, cpu = (sd.jackknife(data, mean("y"), device=device) for device in ("auto", "cpu"))
    assert auto.device == "cpu" and auto.table.equals(cpu.table)
    with pytest.raises(sd.SubdataError, match="GPU.*device='auto'"):
        sd.jackknife(data, mean("y"), device="gpu")


def test_sparks_address_becomes_cudas_number():
    assert [device_index("3", *seen) for seen in ((None, 4), ("2,3", 2), (None, 1))] == [3, 1, 0]


def test_draws_are_uniform_over_very_uneven_partitions(route):
    # Each range of rows is a partition or a part of the largest. Some rows are unusable.
    cuts = [1, 1, 4, 30, 300, 1500]
    frame = pd.DataFrame({"i": np.where(np.arange(3000) % 10 == 9, np.nan, np.arange(3000))})
    shares = [mean(f"I((i >= {a}) * (i < {b}))") for a, b in zip([0, *cuts[1:]], [*cuts[1:], 3000])]
    result = sd.jackknife(route(frame, cuts[:-1]), shares, size=500, subsamples=600)
    expected = np.histogram(frame["i"].dropna(), [0, *cuts[1:], 3000])[0] / 2700
    assert stats.chisquare(result.coef * 300_000, expected * 300_000).pvalue > 0.001
    assert (result.n_rows, result.n_dropped, result.passes) == (2700, 300, 1)
    # Subsamples that followed the table's order would vary far more than binomial shares do.
    assert result.groups[0].values[-1].var() == pytest.approx(0.25 / 500, rel=0.2)


def test_every_row_is_equally_likely_and_draws_are_independent(drawn):
    sd.jackknife(pd.DataFrame({"i": np.arange(40.0)}), mean("i"), size=2, subsamples=50_000)
    pairs = np.concatenate([samples[0] for samples in drawn]) @ [40, 1]
    assert stats.chisquare(np.bincount(pairs.astype(int))).pvalue > 0.001


def test_only_row_groups_with_a_draw_are_read(tmp_path, monkeypatch):
    frame = linear_frame(40_000, 2)
    frame.loc[::10, "y"] = np.nan
    data, read, iter_batches = sd.parquet(write_parts(frame, tmp_path / "t", 2, 20)), [], pq.ParquetFile.iter_batches

    def counted(file, batch_size, row_groups, columns, **options):
        read.append(columns)
        return iter_batches(file, batch_size, row_groups, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    with pytest.warns(sd.SubdataWarning, match="is an estimate"):
        result = sd.jackknife(data, mean("y"), size=20, subsamples=5)
    assert 100 < len(read) < 300 and read[0] == ["y"]
    assert (result.n_rows, result.n_dropped) == (36_000, 4000)


def test_mostly_missing_rows_take_a_second_scan():
    frame = linear_frame(50_000, 1)
    frame.loc[frame.index % 50 > 0, "y"] = np.nan
    result = sd.jackknife(frame, mean("y"), size=100, subsamples=200)
    assert (result.n_rows, result.passes, result.subsamples) == (1000, 2, 200)
    assert result.table["std_error"].iloc[0] == pytest.approx(
        frame["y"].std() * (1 / 20_000 + 1 / 1000) ** 0.5, rel=0.03
    )


def test_a_mean_of_a_billion_does_no_harm():
    frame = (linear_frame(3000, 1) * 2**20).round() / 2**20
    chosen = [mean("y"), std("y"), skewness("y"), kurtosis("y"), corr("x1", "y"), slope("y", "x1")]
    near, far = (
        sd.jackknife(data, chosen, size=1000).table[["estimate", "std_error"]] for data in (frame, frame + 1e9)
    )
    far.iloc[0, 0] -= 1e9
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_undefined_values_are_reported():
    frame = linear_frame(1000, 1).assign(rare=(np.arange(1000) < 30) * 0.1, flat=0.1)
    with pytest.warns(sd.SubdataWarning) as caught:
        result = sd.jackknife(
            frame, [corr("y", "rare"), ratio("y", "rare"), kurtosis("flat"), std("flat")], size=60, subsamples=400
        )
    undefined = np.isnan(result.groups[0].values).sum(axis=1)
    # Undefined where the subsample holds no such row, or one that can be left out.
    assert undefined[0] == undefined[1] == pytest.approx(400 * stats.binom.cdf(1, 60, 0.03), abs=35)
    assert f"corr(y, rare) is undefined in {undefined[0]} of 400" in str(caught[0].message)
    assert np.isnan(result.coef["kurtosis(flat)"]) and result.coef["std(flat)"] == 0


def test_groups_get_their_own_estimates(route):
    frame = linear_frame(20_101, 1).assign(g=np.repeat(["big", "small", "lone"], [20_000, 100, 1]))
    frame["y"] += 10 * (frame["g"] == "small")
    with pytest.warns(sd.SubdataWarning, match="fewer than 30 rows in 'lone'"):
        table = sd.jackknife(route(frame), [mean("y"), std("y")], by="g").table
    for name in ("big", "small"):
        y, row = frame["y"][frame["g"] == name], table.loc[name, "mean(y)"]
        assert row["estimate"] == pytest.approx(y.mean(), abs=1.3 * y.sem())
        assert row["std_error"] == pytest.approx(y.sem(), rel=0.1)
    assert table.loc["lone"].isna().all(axis=None)


def test_precision_chooses_the_number_of_subsamples():
    frame = linear_frame(400_000, 1)
    result = sd.jackknife(frame, [mean("y"), std("x1")], size=200, precision=0.006)
    assert 0.005 < result.table["std_error"].max() <= 0.006 and result.passes == 2
    with pytest.warns(sd.SubdataWarning, match="above precision=0.001"):
        sd.jackknife(frame[:5000], mean("y"), precision=0.001)


def test_batches_are_bounded(drawn, thresholds):
    thresholds(jackknife_batch_bytes=200_000)
    assert sd.jackknife(linear_frame(5000, 1), mean("y"), size=100, subsamples=103).subsamples == 103
    assert len(drawn) > 3 and max(samples.nbytes for samples in drawn) < 20_000


def test_the_plain_average_misses_and_the_debiased_estimate_covers():
    found = study.correlation(400, 20_000, 50, 600, fresh=True)  # nK is above N.
    assert found["bias plain"] == pytest.approx(-1.9e-3, abs=3e-4) and found["coverage plain"] < 88
    assert abs(found["bias debiased"]) < 3e-4 and found["coverage debiased"] >= 93
    # 400 runs pin coverage only to 2 points, so the width shows whether the intervals are too wide.
    assert 0.95 < found["standard error"] / found["sd debiased"] < 1.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: sd.jackknife(data, ["mean"]), "from sd.stats"),
        (lambda data: sd.jackknife(data, mean("yy")), "Did you mean 'y'"),
        (lambda data: sd.jackknife(data, mean("log(y)")), "undefined"),
        (lambda data: sd.jackknife(data.assign(y=np.inf), mean("y")), "'y' holds an infinity"),
        (lambda data: sd.jackknife(data.assign(y=np.nan), mean("y")), "no usable rows"),
        (lambda data: sd.jackknife(pa.table({"y": ["a"]}), mean("y")), "must be numeric"),
        (lambda data: sd.jackknife(data, mean("y"), subsamples="every"), "whole number or 'all'"),
        (lambda data: sd.jackknife(data, mean("y"), subsamples="all", size=50), "takes no size="),
        (lambda data: sd.jackknife(data, mean("y"), subsamples="all", device="gpu"), "on the CPU"),
        (lambda data: sd.jackknife(data[:0], mean("y"), subsamples="all"), "no usable rows"),
        (lambda data: sd.jackknife(data, mean("y"), size=1), "size must"),
        (lambda data: sd.jackknife(data, mean("y"), size=10**9), "above the limit"),
        (lambda data: sd.jackknife(data, mean("y"), subsamples=10**9), "above the limit"),
        (lambda data: sd.jackknife(data, custom("y", lambda m: float(m))), "elementwise"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sd.SubdataError, match=message):
        call(linear_frame(300, 1))
