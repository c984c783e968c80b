import numpy as np

from spark_subdata.kernels.resampling.bootstrap import Draws


def test_merged_bootstrap_draws_are_the_studentised_sum():
    rng = np.random.default_rng(4)
    for _ in range(50):
        values = rng.standard_normal((6, 4, 9), np.float32)
        spreads = rng.random((6, 4)) * (rng.random((6, 4)) < 0.7) * [1e-40, 1, 1e40, 0]
        parts = [Draws(v.copy(), s) for v, s in zip(values, spreads)]
        while len(parts) > 1:
            other = parts.pop(rng.integers(len(parts)))
            parts[rng.integers(len(parts))].merge(other)
        shares = spreads / np.maximum(np.linalg.norm(spreads, axis=0), 1e-300)
        np.testing.assert_allclose(parts[0].values, np.einsum("kj,kjb->jb", shares, values), atol=1e-5)
