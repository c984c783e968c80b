"""Keeping a sparse fit's errors out of the nodewise directions, and checking what may still get in."""

import math

import numpy as np
from scipy import linalg

from .nodewise import GramRows, nodewise_residuals

# The chosen terms that are checked. If their directions leak, others' do too.
_MAX_PROBES = 20
# A term with less of its length left by the chosen ones is collinear with them.
_MIN_OWN_LENGTH = 1e-6


def clear_of_support(columns: np.ndarray, support: np.ndarray, directions: np.ndarray, nodes: np.ndarray) -> None:
    """Make each direction orthogonal to the other chosen terms, so that their errors cannot enter it."""
    if not len(support):
        return
    chosen = columns[support]
    # Row j is the part of term j that the support's other terms do not explain.
    dual = np.linalg.pinv(chosen @ chosen.T, hermitian=True) @ chosen
    own_parts = {}
    for i in np.flatnonzero(np.isin(nodes, support)):
        alone = dual[np.searchsorted(support, nodes[i])]
        own_parts[i] = alone * (alone @ directions[i]) / (alone @ alone)
    directions -= (directions @ chosen.T) @ dual
    for i, part in own_parts.items():
        directions[i] += part


def largest_leak(columns: np.ndarray, support: np.ndarray, lam: float) -> float:
    """The most bias, in standard errors, that a chosen term gets for each unit of a missed term's statistic.

    A fit can miss a term that matters because the chosen ones stand in for it. That term's statistic, given them,
    is then unremarkable however large its coefficient.
    """
    if not len(support):
        return 0.0
    probes = support[:: math.ceil(len(support) / _MAX_PROBES)]
    directions, _ = nodewise_residuals(GramRows(columns, len(probes)), probes, lam, refit=True)
    clear_of_support(columns, support, directions, probes)
    explained = columns @ linalg.orth(columns[support].T)
    own_length = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", explained, explained), 0.0))
    is_left_out = own_length > _MIN_OWN_LENGTH
    is_left_out[0] = False
    with np.errstate(all="ignore"):
        leaks = np.abs(directions @ columns.T) / np.outer(np.linalg.norm(directions, axis=1), own_length)
    return float(np.nan_to_num(leaks[:, is_left_out]).max(initial=0.0))
