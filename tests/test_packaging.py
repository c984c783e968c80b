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
