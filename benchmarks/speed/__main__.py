"""python -m benchmarks.speed [suite ...]. Run nothing else meanwhile.

With no suite named, it runs all that docs/performance.md shows, and writes their tables into that page.
"""

import importlib
import os
import subprocess
import sys
import warnings

from . import page
from .harness import machine

# `crossed` hunts for slow combinations, and runs only by name.
SUITES = [
    "flights", "glm", "panels", "models", "groups", "questions", "paths", "debiased", "iboss", "subsample",
    "jackknife", "ordinary", "tall", "factor", "update", "lake", "audits", "cold", "scale",
]  # fmt: skip


def run(suite: str) -> str | None:
    """What it prints, or None if it fails. In its own process, one suite's JVM and caches cannot affect the next."""
    command, lines = [sys.executable, "-m", "benchmarks.speed", suite], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return None if process.returncode else "".join(lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["SPARK_SUBDATA_PROGRESS"] = "0"
    named = sys.argv[1:]
    if len(named) == 1:
        importlib.import_module(f"benchmarks.speed.{named[0]}").main()
        sys.exit()
    print(machine(), flush=True)
    printed = {suite: run(suite) for suite in named or SUITES}
    if failed := [suite for suite, text in printed.items() if text is None]:
        sys.exit(f"These suites failed: {', '.join(failed)}")
    if not named:
        page.write({"machine": f"Measured on {machine()}."} | printed)
