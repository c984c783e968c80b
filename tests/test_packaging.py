"""The package as clusters ship it."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.sessions import ROOT


@pytest.mark.oldest
def test_a_zip_runs_with_no_writable_folder(tmp_path):
    archive = shutil.make_archive(str(tmp_path / "package"), "zip", ROOT, "spark_subdata")
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": f"{archive}/home", "PYTHONPATH": archive}  # Not even root can write below a file.
    script = (
        "import pandas as pd, spark_subdata as sd;"
        "print(sd.__file__, sd.glm(pd.DataFrame({'x': [1., 2, 4], 'y': [1., 3, 4]}), 'y ~ x').n_rows)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == [f"{archive}/spark_subdata/__init__.py", "3"], done.stderr


def test_a_short_fit_of_plain_numbers_loads_no_compiler_and_no_other_method():
    script = (
        "import sys, pandas, spark_subdata as sd;"
        "frame = pandas.DataFrame({'x': [1, 2, 3, 5, 4, 6.5], 'y': [0, 1, 0, 1, 1, 0]});"
        "sd.glm(frame, 'y ~ x'), sd.glm(frame, 'y ~ x', family='binomial');"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "spark_subdata.methods.glm" in loaded
    assert not loaded & {"numba", "matplotlib", "pyspark", "spark_subdata.methods.debiased"}
