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


@pytest.mark.oldest
def test_an_upgrade_that_moves_a_class_survives_the_old_cache(tmp_path):
    kernel = "from spark_subdata.kernels.jit import kernel\n@kernel\ndef first(pair): return pair.a\n"
    (tmp_path / "kernels.py").write_text(kernel)
    hits = []
    for home in ("before", "after", "after"):
        (tmp_path / f"{home}.py").write_text("import collections\nPair = collections.namedtuple('Pair', 'a b')\n")
        script = f"from {home} import Pair; from kernels import first;"
        script += "print(first(Pair(7, 8)), len(first.compiled.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        hits.append(
            subprocess.check_output([sys.executable, "-B", "-c", script], env=environment, cwd=tmp_path).split()
        )
        (tmp_path / f"{home}.py").unlink()
    assert hits == [[b"7", b"0"], [b"7", b"0"], [b"7", b"1"]]
