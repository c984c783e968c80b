"""The contract for equations: one predictor, several, and an ancillary coefficient."""

import numpy as np
import pytest

from spark_subdata.estimation.equations import Likelihood, Sums
from spark_subdata.kernels.families.catalogue import make_family
from spark_subdata.kernels.likelihood.observations import Observations
from spark_subdata.kernels.matrix.dense import DenseMatrix
from spark_subdata.methods.glm.dispersion import _JointLikelihood
from spark_subdata.methods.multinomial.equations import Multinomial


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [3, 4, 6])
def test_the_sums_of_any_split_add_up_and_are_the_deviances_derivatives(seed, size):
    rng = np.random.default_rng(seed)
    x, y, coef, origin = rng.normal(size=(200, 2)), rng.integers(0, 2, 200), rng.normal(size=size), rng.normal(size=2)
    at = {
        3: Likelihood(make_family("binomial", "probit"), origin).at,
        4: _JointLikelihood(make_family("poisson").link, origin).at,
        6: Multinomial(origin, numbering=None).of_decoded,
    }[size]

    def sums(coef, rows=slice(None)):
        return Sums.of(at(coef, Observations(DenseMatrix(x[rows]), 1.0 * y[rows])), origin)

    cut, whole = rng.integers(1, 199), sums(coef)
    added = sums(coef, slice(cut)) + sums(coef, slice(cut, None))
    for name in ("deviance", "pearson", "gradient", "expected", "curvature"):
        np.testing.assert_allclose(getattr(added, name), getattr(whole, name))
    step = 1e-5 * rng.normal(size=size)
    ahead, behind = sums(coef + step), sums(coef - step)
    assert (behind.deviance - ahead.deviance) / 4 == pytest.approx(whole.gradient @ step, rel=1e-5)
    np.testing.assert_allclose((behind.gradient - ahead.gradient) / 2, whole.curvature @ step, rtol=1e-4)
