"""A new process's import and first fit, with numba's cache empty and then filled."""

import os
import statistics
import subprocess
import sys
import tempfile

from .glm import linear_table
from .harness import Timing, header, row, speed_header, start_spark, within
from .iboss import COLUMNS

FITS = {
    "sd.glm, binomial": "sd.glm(frame, 'I(y > 1) ~ . - id', family='binomial')",
    "sd.iboss": "sd.iboss(frame, 'y ~ . - id')",
    "sd.penalized": "sd.penalized(frame, 'y ~ . - id')",
    "sd.debiased": "sd.debiased(frame, 'y ~ . - id')",
    "sd.jackknife": "sd.jackknife(frame, sd.stats.mean('y'))",
}
_SCRIPT = """
import time
times = [time.perf_counter()]
import spark_subdata as sd
times.append(time.perf_counter())
frame = sd.simulate('normal', 5000, p=10)
for _ in range(2):
    {fit}
    times.append(time.perf_counter())
print(*(b - a for a, b in zip(times, times[1:])))
"""


_SESSION_SCRIPT = """
import time
from benchmarks.speed.harness import read_only, start_spark
spark = start_spark()
started = time.perf_counter()
{work}
print(time.perf_counter() - started)
"""
_SESSIONS = 3


def first_job(work: str) -> float:
    """From the moment that a new session is up."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _SESSION_SCRIPT.format(work=work)]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def new_sessions() -> None:
    spark = start_spark()
    path = linear_table()
    spark.stop()
    works = [
        f"import spark_subdata as sd; sd.glm(sd.parquet({path!r}), 'y ~ . - id')",
        f"import spark_subdata as sd; sd.iboss(sd.parquet({path!r}), 'y ~ . - id')",
        f"import spark_subdata as sd; sd.penalized(sd.parquet({path!r}), 'y ~ . - id')",
        f"read_only(spark, {path!r}, {['y', *COLUMNS]!r})",
    ]
    rounds = [[first_job(work) for work in works] for _ in range(_SESSIONS)]
    *fits, read = (Timing(times[0], statistics.median(times)) for times in zip(*rounds))
    speed_header("A new Spark session's first job, 5,000,000 x 50, with numba's cache empty")
    for name, fit, target in zip(("a linear sd.glm", "sd.iboss", "sd.penalized"), fits, (1.5, 1.5, None)):
        within(f"import and {name}", fit, "tasks that only read", read, target)


def main() -> None:
    new_sessions()
    header("Cold start, 5,000 x 10 in memory (seconds)", "fit", "import", "first, compiling", "first, cached", "second")
    for name, fit in FITS.items():
        with tempfile.TemporaryDirectory() as cache:
            command, settings = [sys.executable, "-c", _SCRIPT.format(fit=fit)], os.environ | {"NUMBA_CACHE_DIR": cache}
            empty, filled = (list(map(float, subprocess.check_output(command, env=settings).split())) for _ in range(2))
        row(name, *(f"{each:.2f}" for each in (filled[0], empty[1], filled[1], filled[2])))
