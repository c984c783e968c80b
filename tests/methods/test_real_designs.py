"""Small versions of the study on public tables: a default result is right or it warns, and its advice is right."""

import pytest

from tests.simulations.real_coverage import jackknife_coverage, method_coverage, methods_for
from tests.simulations.real_designs import DESIGNS

CASES = [("diamonds", "flipped"), ("nlswork", "real"), ("NMES1988", "real")]
RUNS = 20
# A score test gives one verdict a run, where the others give a dozen.
SCORE_RUNS = 60


def coverage_of(name, method, noise):
    return method_coverage(DESIGNS[name], method, noise, SCORE_RUNS if method == "score_test" else RUNS)


@pytest.mark.parametrize(
    ("name", "noise", "method"),
    [(name, noise, method) for name, noise in CASES for method in methods_for(DESIGNS[name])],
)
def test_right_or_warned(name, noise, method):
    found = coverage_of(name, method, noise)
    assert max(found["coverage"], found["warned"]) >= 90 and found["coverage on advice"] >= 90


@pytest.mark.parametrize("method", methods_for(DESIGNS["gss_wages"]))
def test_a_correct_model_is_covered_and_rarely_doubted(method):
    found = coverage_of("gss_wages", method, "model")
    assert found["coverage"] >= 90 and found["warned"] <= 5


@pytest.mark.parametrize(("runs", "rows", "group_rows"), [(40, 5000, None), (3, 10_000, 100)])
def test_the_jackknife_on_skewed_wages(runs, rows, group_rows):
    pair = DESIGNS["gss_wages"].table.rename(columns={"prestg10": "x"})
    assert jackknife_coverage(pair, runs, rows, group_rows)["coverage"] >= 90
