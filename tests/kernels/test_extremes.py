import numpy as np
import pytest

from spark_subdata.kernels.extremes.selection import Extremes
from spark_subdata.kernels.hashing import Stream, row_hash
from tests.methods.subdata.reference import awkward_matrix, sorting_iboss


@pytest.mark.parametrize("forms", [[0], [np.inf], [0, np.inf]], ids=["compiled", "numpy", "in turn"])
def test_kernel_equals_sorting_for_any_chunking(thresholds, forms):
    rng = np.random.default_rng(1)
    for _ in range(400):
        n, p, k = rng.choice([5, 300, 3000, 6000]), rng.integers(1, 6), rng.integers(1, 90)
        x, ranks = awkward_matrix(rng, n, p), row_hash(np.arange(n), 0, Stream.TIES)
        extremes, held = Extremes(k, p), np.zeros(k, int)
        for rows in np.split(np.arange(n), np.sort(rng.integers(0, n + 1, rng.integers(0, 6)))):
            thresholds(values_before_compiling=rng.choice(forms))
            slots, entered = extremes.offer(x[rows], ranks[rows])
            held[slots] = rows[entered]
        assert sorted(held[: len(extremes)]) == sorting_iboss(x, ranks, k)
