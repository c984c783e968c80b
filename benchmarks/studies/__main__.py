"""python -m benchmarks.studies [study ...]: run the long simulations and write them into docs/validation.md.

Each result is kept in output/studies. The word "page" runs none, and only writes the page from those.
"""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import pandas as pd

from . import catalogue
from .page import write_page

KEPT = Path("output/studies")

if __name__ == "__main__":
    os.environ |= {"SPARK_SUBDATA_PROGRESS": "0", "OPENBLAS_NUM_THREADS": "1"}
    KEPT.mkdir(parents=True, exist_ok=True)
    studies = {study.__name__: study for study in catalogue.STUDIES}
    names = [name for name in sys.argv[1:] or studies if name != "page"]
    quiet = warnings.simplefilter, ("ignore", UserWarning)
    with ProcessPoolExecutor(min(4, os.cpu_count() or 1), multiprocessing.get_context("spawn"), *quiet) as pool:
        running = {pool.submit(studies[name]): name for name in names}
        for done in as_completed(running):
            done.result().to_pickle(KEPT / f"{running[done]}.pkl")
            print(f"{running[done]} is done", flush=True)
    write_page({file.stem: pd.read_pickle(file) for file in KEPT.glob("*.pkl")})
