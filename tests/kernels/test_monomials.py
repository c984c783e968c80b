import numpy as np
import pytest

from spark_subdata.kernels.resampling.monomials import Basis, Monomial, MonomialSums


def sums_of(basis, rows):
    centre = rows.mean(axis=1)
    values = basis.evaluate(rows - centre[:, None])
    return MonomialSums(centre, values @ values.T)


@pytest.mark.parametrize("seed", range(20))
def test_sums_merge_in_any_order_to_those_of_all_rows(seed):
    rng = np.random.default_rng(seed)
    exponents = [tuple(map(int, rng.integers(0, 3, 3))) for _ in range(3)]
    basis = Basis(map(Monomial, exponents))
    rows = np.sort(rng.standard_normal((3, 200)), axis=1) + 1e6
    pieces = [sums_of(basis, part) for part in np.split(rows, np.sort(rng.permutation(199)[:4] + 1), axis=1)]
    first, *others = (pieces[i] for i in rng.permutation(5))
    for piece in others:
        first = first.plus(basis, piece)
    deviations = rows - first.centre[:, None]
    values = np.array([np.prod(deviations.T**each, axis=1) for each in exponents])
    places = [basis.place(Monomial(each)) for each in exponents]
    np.testing.assert_allclose(first.products[np.ix_(places, places)], values @ values.T, rtol=1e-7, atol=1e-6)
