"""The methods crossed with their arguments and with the table's shape, each at a size and at ten times that.

A call is listed if it costs far more than the plain linear fit, for the passes that it makes, or if its time
grows faster than the work that it has to do.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd

from .harness import header, row, seconds

# So many times the plain fit's seconds for each pass, and so many times the growth that the work needs.
_COSTLY = 10
_STEEP = 2


class Shape(NamedTuple):
    rows: int = 300_000
    levels: int = 40
    users: int = 10_000
    row_group_rows: int = 150_000
    files: int = 2
    unused_columns: int = 2


# Each with the growth in time that its work needs. Ten times the levels need more only in the solve.
GROWN = {
    "rows": (Shape(rows=3_000_000), 10),
    "levels": (Shape(levels=400), 2),
    "users": (Shape(users=100_000), 2),
    "small row groups": (Shape(row_group_rows=1_500), 1),
    "small files": (Shape(files=200), 2),
    "unused columns": (Shape(unused_columns=20), 1),
}
LINEAR, LOGISTIC, ABSORBED = "y ~ x + z + g", "event ~ x + z + g", "y ~ x + z + g | user"
_BINOMIAL = {"family": "binomial"}
CALLS: dict[str, Callable[[Any], Any]] = {
    "linear": lambda data: sd.glm(data, LINEAR),
    "linear, hc3": lambda data: sd.glm(data, LINEAR, cov="hc3"),
    "linear, weighted": lambda data: sd.glm(data, LINEAR, weights="w", cov="hc1"),
    "linear, clustered": lambda data: sd.glm(data, LINEAR, cluster="user"),
    "linear, two clusters": lambda data: sd.glm(data, LINEAR, cluster=["user", "shop"]),
    "linear, cr2": lambda data: sd.glm(data, "y ~ x + z", cluster="shop", cov="cr2"),
    "linear, a slope for each level": lambda data: sd.glm(data, "y ~ x * g"),
    "linear, a spline": lambda data: sd.glm(data, "y ~ ns(x, 4) + g"),
    "logistic": lambda data: sd.glm(data, LOGISTIC, **_BINOMIAL),
    "logistic, hc3": lambda data: sd.glm(data, LOGISTIC, cov="hc3", **_BINOMIAL),
    "logistic, clustered": lambda data: sd.glm(data, LOGISTIC, cluster="user", **_BINOMIAL),
    "absorbed": lambda data: sd.glm(data, ABSORBED),
    "absorbed, clustered": lambda data: sd.glm(data, ABSORBED, cluster="user"),
    "absorbed twice, clustered": lambda data: sd.glm(data, "y ~ x + z | user + g", cluster="user"),
    "absorbed Poisson": lambda data: sd.glm(data, "event ~ x + z | user + g", family="poisson"),
    "by shop": lambda data: sd.glm_by(data, LINEAR, by="shop"),
    "by user": lambda data: sd.glm_by(data, "y ~ x + z", by="user"),
    "by shop, clustered": lambda data: sd.glm_by(data, "y ~ x + z", by="shop", cluster="user"),
    "predict with an interval": lambda data: sd.glm(data, LINEAR).predict(data, interval="confidence"),
    "margins": lambda data: sd.glm(data, LOGISTIC, **_BINOMIAL).margins(),
    "iboss": lambda data: sd.iboss(data, LINEAR, k=2_000),
    "subsample": lambda data: sd.subsample(data, LOGISTIC, k=20_000, **_BINOMIAL),
    "penalized": lambda data: sd.penalized(data, LINEAR),
    "debiased": lambda data: sd.debiased(data, LINEAR),
    "jackknife by level": lambda data: sd.jackknife(data, sd.stats.std("y"), by="g", subsamples="all"),
    "jackknife, clustered": lambda data: sd.jackknife(data, sd.stats.ratio("y", "w"), cluster="user"),
    "quantile by level": lambda data: sd.jackknife(data, sd.stats.median("y"), by="g"),
    "experiment by level": lambda data: sd.experiment(data, arm="arm", control=0, unit="user", metrics="y", by="g"),
}


def write(shape: Shape, folder: Path) -> None:
    rng, rows = np.random.default_rng(0), shape.rows
    x, z, noise = rng.standard_normal((3, rows))
    user = rng.integers(shape.users, size=rows)
    names = pa.array([f"level {i}" for i in range(shape.levels)])
    table = pa.table({
        "y": x + noise, "event": 1.0 * (x + 2 * noise > 0), "x": x, "z": z, "w": rng.uniform(1, 2, rows),
        "g": names.take(rng.integers(shape.levels, size=rows)), "user": user, "arm": user % 2,
        "shop": rng.integers(50, size=rows), **{f"unused{j}": rng.random(rows) for j in range(shape.unused_columns)},
    })  # fmt: skip
    step = rows // shape.files
    for part in range(shape.files):
        piece = table.slice(part * step, step)
        pq.write_table(piece, folder / f"{part:03}.parquet", shape.row_group_rows, use_dictionary=["g", "shop"])


def measured(shape: Shape, calls: dict[str, Callable[[Any], Any]]) -> dict[str, tuple[float, int]]:
    """Each call's better time of two, and its passes. A plain table counts as two."""
    with tempfile.TemporaryDirectory() as folder:
        write(shape, Path(folder))
        found = {}
        for name, call in calls.items():
            results: list[Any] = []
            work = functools.partial(lambda call, kept: kept.append(call(sd.parquet(folder))), call, results)
            found[name] = min(seconds(work), seconds(work)), getattr(results[-1], "passes", 2)
        return found


def main(calls: dict[str, Callable[[Any], Any]] = CALLS) -> None:
    plain = measured(Shape(), calls)
    grown = {name: measured(shape, calls) for name, (shape, _) in GROWN.items()}
    header("Seconds on 300,000 rows, and their growth with each size", "call", "seconds", *GROWN)
    listed = []
    for name, (took, _) in plain.items():
        growths = {size: times[name][0] / took for size, times in grown.items()}
        row(name, f"{took:.3f}", *(f"{growth:.1f}" for growth in growths.values()))
        listed += [
            (name, size, f"{growth:.0f}x") for size, growth in growths.items() if growth > _STEEP * GROWN[size][1]
        ]
        (longer, passes), (baseline, _) = grown["rows"][name], grown["rows"]["linear"]
        if longer > _COSTLY * passes * baseline:
            listed.append((name, "each pass, beside the linear fit", f"{longer / passes / baseline:.0f}x"))
    header("Calls that cost more than their work needs", "call", "in", "cost")
    for cells in listed:
        row(*cells)
