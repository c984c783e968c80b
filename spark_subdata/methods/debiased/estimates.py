"""Each block's debiased estimates, and their combination (sections 3.1 and 4)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.rows import Rows
from ...engine.blocks.run import RESULT_OVERHEAD_BYTES
from ...engine.blocks.tasks import LocalOutput
from ...kernels.bootstrap import Draws, Multipliers
from ...kernels.inverse.lasso import GramRows
from ...kernels.inverse.min_variance import min_variance_directions
from ...kernels.inverse.nodewise import Directions, nodewise_residuals
from .pilot import Centre, Pilot, PilotReport, start_pilot
from .pilot_fit import PilotSettings
from .reports import confounded_terms, pooled_scale

_TERMS_PER_ROUND = 512
_DIRECTION_BYTES = 64 << 20
# The default second bound of (3.5) is the block's rows to this power.
_PEAK_EXPONENT = 0.4
# A direction that keeps less of its own term says nothing of it.
_MIN_ALIGNMENT = 1e-9
# In the bootstrap, a term that absorbs a collinear column in a block counts there only if it does so in all.
_ABSORBING_WEIGHT = 1e-6


@dataclass(frozen=True)
class Debiasing:
    """What every block is asked for."""

    pilot: PilotSettings
    intercept: bool
    nodes: np.ndarray  # The terms to debias, counted from 1.
    method: str = "nodewise"
    peak: float | None = None
    draws: int = 0
    seed: int = 0
    shares: int = 1  # Tasks among which a block's nodes are divided.
    joint: bool = False  # Whether to find the covariances between nodes.


@dataclass
class LocalEstimates:
    """One block's debiased terms. Variances are at unit scale, and infinite where it cannot say."""

    report: PilotReport
    centre: Centre
    estimate: np.ndarray
    variance: np.ndarray
    cov: np.ndarray | None
    inexact: int  # Terms whose nodewise lasso did not converge, or whose constraints were loosened.

    @staticmethod
    def nbytes(task: Debiasing, terms: int) -> int:
        """A score and an origin for each term, an estimate and a variance for each node, and any covariances."""
        nodes = len(task.nodes)
        return 8 * (2 * terms + 2 * nodes + task.joint * nodes**2) + RESULT_OVERHEAD_BYTES

    @staticmethod
    def of_shares(shares: list[LocalEstimates]) -> LocalEstimates:
        """One block's, from those of the tasks that shared it."""
        return replace(
            shares[0],
            estimate=np.concatenate([share.estimate for share in shares]),
            variance=np.concatenate([share.variance for share in shares]),
            inexact=sum(share.inexact for share in shares),
        )


def debias_block(task: Debiasing, block: int, rows: Rows, share: int) -> LocalOutput:
    """The local step."""
    pilot = start_pilot(task.pilot, rows, task.intercept)
    return LocalOutput(None) if pilot is None else LocalOutput(*debias_pilot(task, pilot, block, share))


def debias_pilot(task: Debiasing, pilot: Pilot, block: int, share: int = 0) -> tuple[LocalEstimates, Draws]:
    """Correct this share of the nodes, a round at a time so that their directions fit in memory."""
    places = np.array_split(np.arange(len(task.nodes)), task.shares)[share]
    nodes = task.nodes[places]
    gram = GramRows(pilot.columns, len(nodes))
    multipliers = Multipliers(pilot.n, task.draws, task.seed, block)
    local = LocalEstimates(pilot.report, pilot.centre, pilot.coef[nodes], np.full(len(nodes), np.inf), None, 0)
    draws = Draws.zeros(len(task.nodes), task.draws)
    all_directions = np.zeros((len(nodes) if task.joint else 0, pilot.n))

    usable = np.flatnonzero(pilot.usable[nodes])
    round_size = max(1, min(_TERMS_PER_ROUND, _DIRECTION_BYTES // (8 * pilot.n)))
    for first in range(0, len(usable), round_size):
        at = usable[first : first + round_size]
        directions, inexact = _directions(task, pilot, gram, nodes[at])
        local.inexact += inexact
        local.estimate[at] += directions @ pilot.residual
        squares = np.einsum("ij,ij->i", directions, directions)
        local.variance[at] = np.where(squares > 0, squares, np.inf)
        if task.joint:
            all_directions[at] = directions
        directions *= pilot.residual
        drawn = multipliers.draw(directions)
        draws.values[places[at]] = drawn.values
        draws.spread[places[at]] = drawn.spread

    absorbing = np.isin(nodes, [term for terms in pilot.report.collinear.values() for term in terms])
    draws.spread[places] *= np.where(absorbing, _ABSORBING_WEIGHT, 1.0) / local.variance  # As the blocks combine.
    local.cov = all_directions @ all_directions.T if task.joint else None
    return local, draws


def _directions(task: Debiasing, pilot: Pilot, gram: GramRows, nodes: np.ndarray) -> Directions:
    """Rows of the approximate inverse times X', so that a term's correction is its direction @ residual."""
    refits = task.pilot.refits
    if task.method == "nodewise":
        directions, inexact = nodewise_residuals(gram, nodes, pilot.lam_node, refits)
    else:
        peak = (task.peak or pilot.n**_PEAK_EXPONENT) / math.sqrt(pilot.n)
        directions, inexact = min_variance_directions(gram, nodes, pilot.lam_node, peak)
    if refits:
        pilot.clear_of_support(directions, nodes)
    # For the nodewise lasso this is tau squared (3.13). Equation 3.3 as printed does not rescale.
    alignment = np.einsum("ij,ij->i", directions, pilot.columns[nodes])
    divisor = alignment if refits or task.method == "nodewise" else 1.0
    with np.errstate(all="ignore"):
        directions *= np.where(alignment > _MIN_ALIGNMENT, 1 / (divisor * pilot.lengths[nodes]), 0.0)[:, None]
    return Directions(directions, inexact)


class CombinedEstimates(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    cov: np.ndarray | None


def combine_estimates(task: Debiasing, local: list[LocalEstimates]) -> CombinedEstimates:
    """Average the blocks, each term by its precision there. For like blocks that is the paper's plain mean."""
    reports = [each.report for each in local]
    scale = pooled_scale(task.pilot, reports)
    precision = 1 / np.array([each.variance for each in local]) * ~confounded_terms(reports)[:, task.nodes]
    total_precision = precision.sum(axis=0)
    total_precision[total_precision == 0] = np.nan
    weights = precision / total_precision
    estimate = (weights * np.array([each.estimate for each in local])).sum(axis=0)
    cov = scale * sum(np.outer(w, w) * each.cov for w, each in zip(weights, local)) if task.joint else None
    return CombinedEstimates(estimate, np.sqrt(scale / total_precision), cov)
