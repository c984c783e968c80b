"""Absorbed effects with clustered errors, beside pyfixest. Every time includes reading."""

import functools
import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_subdata as sd
from spark_subdata import datasets

from .harness import DATA, Timing, faster, header, row, seconds, speed_header, start_spark, timed, watching_memory

_ROWS = 10_000_000
ROWS_PER_FILE = 1_250_000
_YEARS = 10
_FIRMS = 40_000
_SLOPES = [f"x{j}" for j in range(10)]
_PEER_PATIENCE = 100

FLIGHTS = "arr_delay ~ dep_delay + distance + hour | tailnum + dest"
USERS = f"y ~ {' + '.join(_SLOPES)} | user + year"
FIRMS = f"{USERS} + firm"


def written(name: str, rows: int, part_of: Callable[[int], pa.Table]) -> Path:
    folder = DATA / f"{name}-{rows}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for part in range(rows // ROWS_PER_FILE):
            table = part_of(part)
            coded = [each.name for each in table.schema if each.name not in [*_SLOPES, "y"]]
            pq.write_table(table, folder / f"part-{part:03}.parquet", use_dictionary=coded)
        (folder / "_SUCCESS").touch()
    return folder


def flights_table() -> Path:
    columns = ["arr_delay", "dep_delay", "distance", "hour", "tailnum", "dest"]
    table = pa.Table.from_pandas(datasets.flights()[columns].dropna(), preserve_index=False)
    return written(
        "planes", _ROWS, lambda part: table.take(np.random.default_rng(part).integers(len(table), size=ROWS_PER_FILE))
    )


def panel_table(rows: int = _ROWS) -> Path:
    """Each user has a row a year, and the rows lie in random order.

    The firms stand in a ring, and a user only ever moves to the next, so that they are badly connected.
    """
    order = functools.cache(lambda: np.random.default_rng(0).permutation(rows))

    def part_of(part: int) -> pa.Table:
        rng = np.random.default_rng(part)
        user, year = np.divmod(order()[part * ROWS_PER_FILE :][:ROWS_PER_FILE], _YEARS)
        firm = (user + (year > user // _FIRMS % _YEARS)) % _FIRMS
        effects = np.sin(user) + np.cos(firm / 500) + year / _YEARS
        x = rng.standard_normal((len(_SLOPES), len(user))) + effects / 2
        y = x.sum(axis=0) / len(_SLOPES) + effects + rng.standard_normal(len(user))
        return pa.table({"y": y, **dict(zip(_SLOPES, x)), "user": user, "year": year, "firm": firm})

    return written("panel", rows, part_of)


def _cluster_of(formula: str) -> str:
    return formula.split("| ")[1].split()[0]


def ours(data: Any, formula: str) -> Any:
    return sd.glm(sd.parquet(data) if isinstance(data, Path) else data, formula, cluster=_cluster_of(formula))


def by_pyfixest(folder: Path, formula: str, solver: str = "MapDemeaner") -> np.ndarray:
    """From categoricals that were never strings, and keeping no copy of the data."""
    import pyfixest

    columns = [word for word in formula.split() if word.isidentifier()]
    strings = [name for name in columns if name in ("tailnum", "dest")]
    rows = pq.read_table(folder, columns=columns, read_dictionary=strings).to_pandas()
    options = {"lean": True, "copy_data": False, "store_data": False, "demeaner": getattr(pyfixest, solver)()}
    fit = pyfixest.feols(formula, rows, vcov={"CRV1": _cluster_of(formula)}, **options)
    return fit.tidy().sort_index().to_numpy()[:, :2]


def _timed_pyfixest(*arguments: Any) -> tuple[float, np.ndarray]:
    import pyfixest  # noqa: F401

    start = time.perf_counter()
    table = by_pyfixest(*arguments)
    return time.perf_counter() - start, table


def best_of_pyfixest(folder: Path, formula: str) -> tuple[str, Timing]:
    """Each solver runs once, in its own process, until it has taken longer than the best. It must agree with us."""
    expected = ours(folder, formula).table.sort_index().to_numpy()[:, :2]
    best = ("no solver within its time", float(_PEER_PATIENCE))
    for solver in ("LsmrDemeaner", "MapDemeaner"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                took, table = pool.apply_async(_timed_pyfixest, (folder, formula, solver)).get(best[1] + 5)
            except multiprocessing.TimeoutError:
                continue
        np.testing.assert_allclose(table, expected, rtol=1e-5)
        best = min(best, (solver, took), key=lambda each: each[1])
    return f"pyfixest, {best[0]}", Timing(best[1], best[1])


def at_scale(folder: Path) -> None:
    large = panel_table(10 * _ROWS)
    header("Users and years on local threads, at 10 and 100 million rows", "seconds", "ratio", "peak MB", "target")
    with watching_memory() as small_peak:
        [small] = timed(functools.partial(ours, folder, USERS))
    with watching_memory() as large_peak:
        took = seconds(functools.partial(ours, large, USERS))
    peaks = f"{small_peak.driver:.0f}, {large_peak.driver:.0f}"
    row(f"{small.median:.3g}, {took:.3g}", f"{took / small.median:.1f}", peaks, "at most 12x, and 2 GB")


def main() -> None:
    panel = panel_table()
    at_scale(panel)
    speed_header("Absorbed effects, 10,000,000 rows, clustered by the first")
    works = {
        "flights, tailnum + dest": (flights_table(), FLIGHTS, 10),
        "1,000,000 users + 10 years": (panel, USERS, 2),
        "the same + 40,000 firms in a ring": (panel, FIRMS, 1),
    }
    peers = {}
    for name, (folder, formula, target) in works.items():
        assert ours(folder, formula).converged
        [local] = timed(functools.partial(ours, folder, formula))
        peers[formula] = best_of_pyfixest(folder, formula)
        faster(f"{name}, local threads", local, *peers[formula], target)
    spark = start_spark()
    with watching_memory() as peak:
        [on_spark] = timed(functools.partial(ours, panel, USERS), repeats=2)
    faster(f"1,000,000 users + 10 years, Spark (a worker: {peak.worker:.0f} MB)", on_spark, *peers[USERS], 4)
    spark.stop()
