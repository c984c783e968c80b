"""A new process's import and first fit, with numba's cache empty and then filled."""

import os
import subprocess
import sys
import tempfile

from .harness import header, row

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


def main() -> None:
    header("Cold start, 5,000 x 10 in memory (seconds)", "fit", "import", "first, compiling", "first, cached", "second")
    for name, fit in FITS.items():
        with tempfile.TemporaryDirectory() as cache:
            command, settings = [sys.executable, "-c", _SCRIPT.format(fit=fit)], os.environ | {"NUMBA_CACHE_DIR": cache}
            empty, filled = (list(map(float, subprocess.check_output(command, env=settings).split())) for _ in range(2))
        row(name, *(f"{each:.2f}" for each in (filled[0], empty[1], filled[1], filled[2])))
