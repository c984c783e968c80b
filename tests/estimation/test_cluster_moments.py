"""The clustered linear fit from one pass, against that from two."""

import numpy as np
import pandas as pd
import pytest

import spark_subdata as sd
from tests.laws.models import table


def both_ways(thresholds, data, formula, **options):
    expected = sd.glm(data, formula, **options)
    thresholds(min_rows_for_cluster_moments=0, probed_rows=300)
    found = sd.glm(data, formula, **options)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-7)
    np.testing.assert_allclose(found.estimates.effective_clusters, expected.estimates.effective_clusters, rtol=1e-6)
    assert found.warnings == expected.warnings
    return found


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("amount ~ x + z", {"cluster": ["unit", "year"], "weights": "w", "offset": "o"}),
        ("amount ~ 0 + x + I(2 * x)", {"cluster": "unit", "freq_weights": "copies"}),
        ("I(amount ** 9) ~ I(unit < 3)", {"cluster": "unit", "weights": "w", "freq_weights": "copies"}),
    ],
)
def test_one_pass_gives_the_errors_and_doubts_of_two(thresholds, route, formula, options):
    assert both_ways(thresholds, route(table(0)), formula, **options).passes == 1


def test_levels_and_means_are_guessed_from_the_first_rows(thresholds):
    assert both_ways(thresholds, table(0), "I(amount + 1e7) ~ I(x + 1e9) + C(event)", cluster="unit").passes == 1


@pytest.mark.parametrize(
    ("changed", "formula"),
    [
        (lambda rows: rows.assign(k=rows["id"] % 2 + (rows["id"] > 900)), "amount ~ C(k)"),
        (lambda rows: rows.sort_values("event"), "amount ~ C(event)"),
        (lambda rows: rows.assign(k=rows["id"] % 2 + 2 * (rows["id"] > 900)), "amount ~ C(k, Treatment(2))"),
        (lambda rows: rows.eval("amount = amount + 1e6 * x"), "amount ~ x"),
        (lambda rows: rows.eval("unit = unit % 2"), "amount ~ unit"),
    ],
    ids=["a late level", "sorted rows", "a late reference", "a near-perfect fit", "no variance by construction"],
)
def test_a_wrong_guess_or_lost_digits_cost_a_second_pass(thresholds, changed, formula):
    assert both_ways(thresholds, changed(table(0)), formula, cluster="unit").passes > 1
