"""Timing, memory and reporting."""

import contextlib
import os
import platform
import re
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

DATA = Path(os.environ.get("SUBDATA_BENCH_DATA", "output/bench")).absolute()


@dataclass
class Timing:
    first: float
    median: float

    def __str__(self) -> str:
        return f"{self.median:.3g} ({self.first:.3g})"


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(*works: Callable[[], Any], repeats: int = 3) -> list[Timing]:
    """A first call and the median of the warm ones. The works take turns, so that drift hits all alike."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return [Timing(times[0], statistics.median(times[1:])) for times in zip(*rounds)]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def speed_header(title: str) -> None:
    header(title, "work", "seconds (first call)", "peer", "seconds (first call)", "ratio", "target")


def faster(work: str, ours: Timing, peer: str, theirs: Timing, target: float | None = None) -> None:
    ratio = theirs.median / ours.median
    verdict = "" if target is None else f"{target:g}x faster: {'met' if ratio >= target else 'MISSED'}"
    row(work, ours, peer, theirs, f"{ratio:.1f}x faster" if ratio >= 1 else f"{1 / ratio:.1f}x slower", verdict)


def within(work: str, ours: Timing, peer: str, theirs: Timing, target: float | None = None) -> None:
    ratio = ours.median / theirs.median
    verdict = "" if target is None else f"at most {target:g}x: {'met' if ratio <= target else 'MISSED'}"
    row(work, ours, peer, theirs, f"{ratio:.2f}x the time", verdict)


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    named = described.exists() and re.search(r"model name\s*: (.*)", described.read_text())
    return named[1] if named else platform.machine()


def machine() -> str:
    packages = [f"{name} {version(name)}" for name in ("pyspark", "numpy", "numba", "pyarrow", "pyfixest")]
    software = ", ".join([f"Python {platform.python_version()}", *packages])
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores ({_processor()}) and {memory:.0f} GiB, with {software}"


def start_spark() -> Any:
    """Its DataFrames go through the JVM, as one that is more than a plain scan would."""
    from pyspark.sql import SparkSession

    os.environ["PYSPARK_PYTHON"] = sys.executable
    builder = SparkSession.builder.master("local[2]").config("spark.driver.memory", "8g")
    builder = builder.config("spark.subdata.direct", "false")
    spark = builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def stored(name: str, make: Callable[[], Any]) -> str:
    """The path of a Parquet table, which Spark writes from ``make()`` the first time."""
    if not (DATA / name / "_SUCCESS").exists():
        make().write.mode("overwrite").parquet(str(DATA / name))
    return str(DATA / name)


def read_only(spark: Any, path: str, columns: list[str]) -> None:
    """Spark tasks, one per core, that read the columns with pyarrow and do nothing else."""
    files = sorted(str(file) for file in Path(path).glob("*.parquet"))

    def read(frames: Any) -> Any:
        import pyarrow.parquet as pq

        for frame in frames:
            for file in files[frame["id"][0] :: 2]:
                reader = pq.ParquetFile(file, buffer_size=1 << 14, pre_buffer=False)
                for _ in reader.iter_batches(16_384, columns=columns, use_threads=False):
                    pass
            yield frame

    spark.range(0, 2, 1, 2).mapInPandas(read, "id long").collect()


def convert_only(frame: Any, columns: list[str]) -> None:
    """The JVM's handing of the packed columns to Python workers that drop them."""

    def drop(batches: Any) -> Any:
        for _ in batches:
            pass
        yield from ()

    frame.selectExpr(f"array({','.join(columns)})").mapInArrow(drop, "id long").collect()


def assembled(frame: Any, columns: list[str]) -> Any:
    from pyspark.ml.feature import VectorAssembler

    return VectorAssembler(inputCols=columns, outputCol="features").transform(frame)


@dataclass
class Peaks:
    """Peak resident megabytes of the largest Python worker, and of this process."""

    worker: float = 0.0
    driver: float = 0.0


@contextlib.contextmanager
def watching_memory() -> Iterator[Peaks]:
    peaks, done, driver = Peaks(), threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.03):
            peaks.driver = max(peaks.driver, driver.memory_info().rss / 1e6)
            for child in driver.children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if child.name().startswith("python"):
                        peaks.worker = max(peaks.worker, child.memory_info().rss / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
