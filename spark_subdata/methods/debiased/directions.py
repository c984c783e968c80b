"""Rows of the inverse information, exact or approximate, times X'. A term's correction is its direction @ residual."""

import math
from functools import cached_property

import numpy as np

from ...kernels.inverse.leaks import clear_of_support
from ...kernels.inverse.min_variance import min_variance_directions
from ...kernels.inverse.nodewise import Directions, GramRows, nodewise_residuals
from .pilot import Pilot

# The default second bound of (3.5) is the block's rows to this power.
_PEAK_EXPONENT = 0.4
# A direction that keeps less of its own term says nothing of it.
_MIN_ALIGNMENT = 1e-9


class DirectionFinder:
    def __init__(self, pilot: Pilot, method: str, peak: float | None, expected_nodes: int) -> None:
        self._pilot = pilot
        self._method = method
        self._peak = peak
        self._expected_nodes = expected_nodes

    @cached_property
    def _gram(self) -> GramRows:
        return GramRows(self._pilot.columns, self._expected_nodes)

    def directions(self, nodes: np.ndarray) -> Directions:
        """The nodes' debiasing directions, in the data's units."""
        pilot = self._pilot
        if pilot.inverse is not None:
            return Directions((pilot.inverse[nodes] / pilot.lengths[nodes, None]) @ pilot.columns, inexact=0)
        refits = pilot.settings.refits
        if self._method == "nodewise":
            directions, inexact = nodewise_residuals(self._gram, nodes, pilot.lam_node, refits)
        else:
            peak = (self._peak or pilot.n**_PEAK_EXPONENT) / math.sqrt(pilot.n)
            directions, inexact = min_variance_directions(self._gram, nodes, pilot.lam_node, peak)
        if refits:
            clear_of_support(pilot.columns, pilot.support, directions, nodes)
        # For the nodewise lasso this is tau squared (3.13). Equation 3.3 as printed does not rescale.
        alignment = np.einsum("ij,ij->i", directions, pilot.columns[nodes])
        divisor = alignment if refits or self._method == "nodewise" else 1.0
        with np.errstate(all="ignore"):
            directions *= np.where(alignment > _MIN_ALIGNMENT, 1 / (divisor * pilot.lengths[nodes]), 0.0)[:, None]
        return Directions(directions, inexact)
