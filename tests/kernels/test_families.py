"""Each family's derivatives against finite differences of its own deviance."""

import numpy as np
import pytest

from spark_subdata.kernels.families.binomial import Binomial
from spark_subdata.kernels.families.catalogue import FAMILIES, make_family

PAIRS = [(name, link.name) for name, family in FAMILIES.items() for link in family.links]
LINKS = list(dict.fromkeys(link for family in FAMILIES.values() for link in family.links))
MEAN = np.array([0.2, 0.45, 0.7])
Y = np.array([0.5, 1.0, 0.25])
STEP = 1e-4


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_the_score_and_information_are_the_deviances_derivatives(name, link):
    family = make_family(name, link, dispersion=0.5 if name == "negative_binomial" else None)
    eta = family.eta(MEAN)
    np.testing.assert_allclose(family.mean(eta), MEAN)
    below, at, above = (family.derivatives(Y, eta + shift) for shift in (-STEP, 0, STEP))
    np.testing.assert_allclose(at.score, (below.deviance - above.deviance) / (4 * STEP), rtol=1e-6)
    np.testing.assert_allclose(at.observed, (below.score - above.score) / (2 * STEP), rtol=1e-5)
    at_the_mean = family.derivatives(MEAN, eta)
    np.testing.assert_allclose(at_the_mean.observed, at.expected)
    np.testing.assert_allclose(at_the_mean.deviance, 0, atol=1e-12)


@pytest.mark.parametrize("link", Binomial.links, ids=lambda link: link.name)
def test_a_probability_links_logs_are_those_of_its_mean(link):
    np.testing.assert_allclose(link().log_probabilities(link().eta(MEAN)), np.log([MEAN, 1 - MEAN]))


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link.name)
def test_a_links_slope_and_curvature_are_its_means(link):
    eta = link().eta(MEAN)
    below, at, above = (link().mean(eta + shift) for shift in (-STEP, 0, STEP))
    slope = (above - below) / (2 * STEP)
    np.testing.assert_allclose(link().mean_and_slope(eta)[1], slope, rtol=1e-6)
    np.testing.assert_allclose(np.exp(link().log_slope(eta)), np.abs(slope), rtol=1e-6)
    np.testing.assert_allclose(link().relative_curvature(eta), (above - 2 * at + below) / STEP**2 / slope, atol=1e-5)
