"""Instruments, the multinomial logit and quantile regression on the flights, beside their peers.

Our times include reading and the standard errors. Those of scikit-learn and quantreg include neither.
"""

import functools
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata import datasets

from . import panels
from .harness import Timing, faster, header, row, seconds, speed_header, start_spark, timed, watching_memory

_ROWS = 10_000_000
# Early, on time, late and very late.
_MINUTES_LATE = [0, 15, 60]
_Q = 0.9
_PEER_PATIENCE = 120

INSTRUMENTED = "arr_delay ~ distance | tailnum + dest | dep_delay ~ hour"
NUMBERS = ["jitter", "distance", "hour"]
FACTORS = ["carrier", "origin"]
TERMS = " + ".join(NUMBERS + FACTORS)


def flights_table(rows: int = _ROWS) -> Path:
    """Resampled flights. Noise makes the response continuous, and keeps equal rows from being grouped."""
    columns = ["arr_delay", "dep_delay", "distance", "hour", "tailnum", "dest", *FACTORS]
    table = functools.cache(lambda: pa.Table.from_pandas(datasets.flights()[columns].dropna(), preserve_index=False))

    def part_of(part: int) -> pa.Table:
        rng = np.random.default_rng(part)
        drawn = table().take(rng.integers(len(table()), size=panels.ROWS_PER_FILE))
        delay = drawn["arr_delay"].to_numpy()
        drawn = drawn.append_column("status", pa.array(np.digitize(delay, _MINUTES_LATE, right=True)))
        drawn = drawn.append_column("y", pa.array(delay + rng.uniform(-0.5, 0.5, len(delay))))
        return drawn.append_column("jitter", pa.array(rng.standard_normal(len(delay))))

    return panels.written("models", rows, part_of)


def instruments(folder: Path) -> Any:
    return panels.ours(folder, INSTRUMENTED)


def multinomial(folder: Path) -> Any:
    return sd.multinomial(sd.parquet(folder), f"status ~ {TERMS}")


def quantile(folder: Path) -> Any:
    return sd.quantreg(sd.parquet(folder), f"y ~ {TERMS}", q=_Q)


def model_matrix(folder: Path, response: str) -> tuple[np.ndarray, np.ndarray]:
    """Without the intercept, and with our columns in our order."""
    rows = pq.read_table(folder, columns=[response, *NUMBERS, *FACTORS]).to_pandas()
    return pd.get_dummies(rows[NUMBERS + FACTORS], drop_first=True).to_numpy(float), rows[response].to_numpy()


def _by_sklearn(folder: Path, solver: str, started: Any) -> tuple[float, np.ndarray]:
    """On standardised columns, which its solvers need."""
    from sklearn.linear_model import LogisticRegression

    x, y = model_matrix(folder, "status")
    scales = x.std(axis=0)
    x -= x.mean(axis=0)
    x /= scales
    started.set()
    start = time.perf_counter()
    slopes = LogisticRegression(C=np.inf, solver=solver, max_iter=1_000).fit(x, y).coef_
    return time.perf_counter() - start, (slopes[1:] - slopes[0]) / scales


def _gap(fit: Any, slopes: np.ndarray) -> str:
    """How far a peer's slopes lie from ours."""
    table = fit.table[fit.table.index.get_level_values(-1) != "Intercept"]
    return f"{np.max(np.abs(slopes.ravel() - table['estimate']) / table['std_error']):.2g} errors off at most"


def best_of_sklearn(folder: Path, fit: Any) -> tuple[str, Timing]:
    """Each solver runs once, at its default tolerance, until it has taken longer than the best."""
    best, context = ("no solver within its time", float(_PEER_PATIENCE)), multiprocessing.get_context("spawn")
    for solver in ("lbfgs", "newton-cholesky", "newton-cg", "sag"):
        with context.Manager() as manager, context.Pool(1) as pool:
            started = manager.Event()
            running = pool.apply_async(_by_sklearn, (folder, solver, started))
            started.wait(_PEER_PATIENCE)
            try:
                took, slopes = running.get(best[1])
            except multiprocessing.TimeoutError:
                continue
        best = min(best, (f"{solver}, {_gap(fit, slopes)}", took), key=lambda each: each[1])
    return f"scikit-learn, {best[0]}", Timing(best[1], best[1])


def by_mllib(frame: Any) -> object:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import RFormula

    rows = RFormula(formula=f"status ~ {TERMS}").fit(frame).transform(frame)
    return LogisticRegression(family="multinomial").fit(rows).coefficientMatrix


def by_quantreg(folder: Path, fit: Any) -> tuple[str, Timing]:
    x, y = model_matrix(folder, "y")
    with tempfile.TemporaryDirectory() as scratch:
        np.vstack([np.ones(len(y)), x.T]).tofile(f"{scratch}/x")
        y.tofile(f"{scratch}/y")
        del x
        script = ["Rscript", str(Path(__file__).with_name("rq_pfn.R")), scratch, str(_Q)]
        took, _, *slopes = map(float, subprocess.check_output(script).split())
    return f'quantreg\'s "pfn", {_gap(fit, np.array(slopes))}', Timing(took, took)


WORKS: dict[str, Callable[[Path], Any]] = {
    "instruments, two absorbed effects, clustered": instruments,
    "multinomial, 4 outcomes": multinomial,
    "the 0.9 quantile": quantile,
}


def at_scale(folder: Path) -> None:
    large = flights_table(10 * _ROWS)
    header("On local threads, at 10 and 100 million flights", "work", "seconds", "ratio", "peak MB", "target")
    for name, work in WORKS.items():
        with watching_memory() as small_peak:
            [small] = timed(functools.partial(work, folder), repeats=1)
        with watching_memory() as large_peak:
            took = seconds(functools.partial(work, large))
        peaks = f"{small_peak.driver:.0f}, {large_peak.driver:.0f}"
        row(name, f"{small.median:.3g}, {took:.3g}", f"{took / small.median:.1f}", peaks, "at most 11x")


def on_threads(folder: Path) -> None:
    peers = [lambda folder, fit: panels.best_of_pyfixest(folder, INSTRUMENTED), best_of_sklearn, by_quantreg]
    for (name, work), peer, target in zip(WORKS.items(), peers, (8, 3, 3)):
        fit = work(folder)
        [ours] = timed(functools.partial(work, folder))
        faster(f"{name} (passes: {fit.passes})", ours, *peer(folder, fit), target)


def on_spark(folder: Path) -> None:
    spark = start_spark()
    [ours] = timed(functools.partial(multinomial, folder))
    took = seconds(functools.partial(by_mllib, spark.read.parquet(str(folder))))
    faster("multinomial, on Spark", ours, "MLlib, without errors", Timing(took, took), 10)
    spark.stop()


def main() -> None:
    folder = flights_table()
    at_scale(folder)  # First, while no peer's memory is in this process.
    speed_header("Instruments, a multinomial and a quantile, on 10,000,000 flights")
    on_threads(folder)
    on_spark(folder)
