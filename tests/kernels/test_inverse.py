import numpy as np

from spark_subdata.kernels.inverse.dantzig import dantzig
from spark_subdata.kernels.inverse.min_variance import min_variance_directions
from spark_subdata.kernels.inverse.nodewise import GramRows
from tests.methods.debiased.reference import whole_dantzig
from tests.tables import sparse_frame, standardized


def test_loosened_directions_meet_some_bound():
    columns = standardized(sparse_frame(30, 80))[0].T.copy() / np.sqrt(30)
    directions, loosened = min_variance_directions(GramRows(columns, 80), np.arange(5), 0.02, 10.0)
    assert loosened == 5 and np.abs(directions @ columns.T - np.eye(80)[:5]).max() < 0.4


def test_the_dantzig_selector_equals_the_whole_programme():
    for seed in range(12):
        columns = standardized(sparse_frame(40, 60, seed=seed))[0].T.copy() / np.sqrt(40)
        expected = whole_dantzig(columns @ columns.T, seed, bound := 0.05 + 0.03 * seed)
        np.testing.assert_allclose(dantzig(columns, seed, bound), expected, atol=1e-6)
