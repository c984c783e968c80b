"""python -m benchmarks.speed [suite ...]. Run nothing else meanwhile."""

import importlib
import os
import subprocess
import sys
import warnings

from .harness import machine

SUITES = [
    "flights", "glm", "tall", "factor", "panels", "models", "groups", "iboss", "lake", "audits", "paths",
    "debiased", "subsample", "jackknife", "questions", "ordinary", "crossed", "update", "cold", "scale",
]  # fmt: skip

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["SPARK_SUBDATA_PROGRESS"] = "0"
    if len(sys.argv) == 2:
        importlib.import_module(f"benchmarks.speed.{sys.argv[1]}").main()
    else:
        print(machine(), flush=True)
        # A process each, so that one suite's JVM and caches cannot help or hinder the next.
        codes = [subprocess.call([sys.executable, "-m", "benchmarks.speed", s]) for s in sys.argv[1:] or SUITES]
        sys.exit(max(codes))
