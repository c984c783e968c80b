"""The jackknife kernel against the paper's tensor form, and the whole method against exact aggregates."""

import numpy as np

import spark_subdata as sd
from spark_subdata.engine.gpu import Device, GpuPlan, open_device
from spark_subdata.methods.jackknife.batches import run_batch

from .harness import faster, read_only, speed_header, start_spark, stored, timed, within

COLUMNS = ["x1", "x2", "x3", "x4", "x5"]


def tensor_form(samples: np.ndarray) -> np.ndarray:
    """Section 3.2: n copies of each subsample, each lacking one row, and the correlation of every copy."""
    n, debiased = samples.shape[2], []
    others = np.arange(n - 1) + (np.arange(n - 1) >= np.arange(n)[:, None])
    for x, y in zip(*samples):
        a, b = x[others], y[others]
        a -= a.mean(axis=1, keepdims=True)
        b -= b.mean(axis=1, keepdims=True)
        without = np.einsum("ij,ij->i", a, b) / np.sqrt(np.einsum("ij,ij->i", a, a) * np.einsum("ij,ij->i", b, b))
        debiased.append(n * np.corrcoef(x, y)[0, 1] - (n - 1) * without.mean())
    return np.array(debiased)


def kernel(samples: np.ndarray, device: Device) -> np.ndarray:
    return run_batch(device, samples, ["x", "y"], [sd.stats.corr("x", "y")]).debiased[0]


def gpu() -> None:
    samples = np.random.default_rng(0).standard_normal((2, 500, 3000))
    with open_device(GpuPlan("auto", unassigned_is_free=True)) as device:
        if device.name != "gpu":
            print("\nNo GPU was measured, since this machine has none.")
            return
        ours, cpu = timed(lambda: kernel(samples, device), lambda: kernel(samples, Device("cpu", None)))
        faster("kernel on the GPU, n = 3,000, K = 500", ours, "the CPU", cpu)


def main() -> None:
    speed_header("Subsampling with the jackknife")
    samples, cpu = np.random.default_rng(0).standard_normal((2, 50, 3000)), Device("cpu", None)
    np.testing.assert_allclose(kernel(samples[:, :2], cpu), tensor_form(samples[:, :2]), atol=1e-9)
    ours, tensor = timed(lambda: kernel(samples, cpu), lambda: tensor_form(samples))
    faster("kernel, n = 3,000, K = 50", ours, "the tensor form in NumPy", tensor, 200)

    spark = start_spark()
    path = stored("long", lambda: sd.simulate("normal", 50_000_000, p=5).select(*COLUMNS))
    statistics = [kind(name) for name in COLUMNS for kind in (sd.stats.mean, sd.stats.std, sd.stats.kurtosis)]
    aggregates = [f"{kind}({name})" for name in COLUMNS for kind in ("mean", "stddev", "kurtosis")]
    ours, reading, exact = timed(
        lambda: sd.jackknife(sd.parquet(path), statistics),
        lambda: read_only(spark, path, COLUMNS),
        lambda: spark.read.parquet(path).selectExpr(*aggregates).collect(),
        repeats=5,
    )
    faster("mean, std and kurtosis of 5 columns, 50,000,000 rows", ours, "Spark SQL's exact aggregates", exact, 3)
    within("the same", ours, "tasks that only read", reading, 1.5)
    spark.stop()
    gpu()
