"""python -m benchmarks.studies [study ...]: run the long simulations and write them into docs/validation.md.

Each result is kept in output/studies. The word "page" runs none, and only writes the page from those.
"""

import multiprocessing
import os
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import threadpoolctl

from . import catalogue

KEPT = Path("output/studies")


def run(name: str) -> str:
    warnings.simplefilter("ignore", category=UserWarning)
    threadpoolctl.threadpool_limits(1)
    start = time.monotonic()
    getattr(catalogue, name)().to_pickle(KEPT / f"{name}.pkl")
    return f"{name} took {time.monotonic() - start:.0f} s"


if __name__ == "__main__":
    os.environ["SPARK_SUBDATA_PROGRESS"] = "0"
    KEPT.mkdir(parents=True, exist_ok=True)
    names = [name for name in sys.argv[1:] or [study.__name__ for study in catalogue.STUDIES] if name != "page"]
    with multiprocessing.get_context("spawn").Pool(min(4, os.cpu_count() or 1), maxtasksperchild=1) as pool:
        for line in pool.imap_unordered(run, names):
            print(line, flush=True)
    from .page import write_page

    write_page({file.stem: pd.read_pickle(file) for file in KEPT.glob("*.pkl")})
