"""Each block's debiased estimates, and their combination."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.blocks.run import RESULT_OVERHEAD_BYTES
from ...engine.blocks.tasks import LocalOutput
from ...kernels.linear.cholesky import Cholesky
from ...kernels.resampling.bootstrap import Draws, Multipliers
from .directions import DirectionFinder
from .noise import Errors, Line, Noise, pooled_variances
from .pilot import Centre, Pilot, PilotReport, start_pilot
from .pilot_fit import PilotSettings
from .reports import confounded_terms, floor_scale
from .tall import TallBlock

_TERMS_PER_ROUND = 512
_DIRECTION_BYTES = 32 << 20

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


class InterceptDirection(NamedTuple):
    """The direction of the intercept at zero, or the part of it that one share of the nodes gives."""

    direction: np.ndarray
    noise: Noise

    def variances(self) -> np.ndarray:
        return self.noise.variances(self.direction[None])


@dataclass
class LocalEstimates:
    """One block's debiased terms. Model variances are infinite where it cannot say."""

    report: PilotReport
    centre: Centre
    estimate: np.ndarray
    variances: np.ndarray  # A ``Line`` of each kind.
    covs: np.ndarray | None = None  # Of the predictor at the centre, and then the nodes.
    inexact: int = 0  # Terms whose nodewise lasso did not converge, or whose constraints were loosened.

    # They hold if every term is a node. A shared block sends the parts, to be summed first.
    intercept_variances: np.ndarray | None = None
    intercept_part: InterceptDirection | None = None

    @staticmethod
    def nbytes(terms: int, nodes: int, joint: bool = False) -> int:
        """A score and an origin for each term, an estimate and two variances for each node, and any covariances."""
        return 8 * (2 * terms + 3 * nodes) + joint * LocalEstimates.joint_bytes(nodes) + RESULT_OVERHEAD_BYTES

    @staticmethod
    def joint_bytes(nodes: int) -> int:
        return 2 * 8 * (nodes + 1) ** 2

    @staticmethod
    def of_shares(shares: list[LocalEstimates]) -> LocalEstimates:
        """One block's, from those of the tasks that shared it."""
        parts = [share.intercept_part for share in shares if share.intercept_part]
        if not parts:
            return shares[0]
        intercept = InterceptDirection(np.sum([part.direction for part in parts], axis=0), parts[0].noise)
        return replace(
            shares[0],
            estimate=np.concatenate([share.estimate for share in shares]),
            variances=np.hstack([share.variances for share in shares]),
            inexact=sum(share.inexact for share in shares),
            intercept_variances=intercept.variances(),
            intercept_part=None,
        )


def debias_block(task: Debiasing, block: int, rows: Rows, share: int) -> LocalOutput:
    """The local step."""
    pilot = start_pilot(task.pilot, rows, task.intercept)
    return LocalOutput(None) if pilot is None else LocalOutput(*debias_pilot(task, pilot, block, share))


def _bootstrap_weights(local: LocalEstimates, nodes: np.ndarray) -> np.ndarray:
    """The weights by which the blocks combine. A term that the block cannot see gets an infinite variance."""
    model_variance = local.variances[Line.MODEL]
    model_variance[model_variance == 0] = np.inf
    absorbing = np.isin(nodes, [term for terms in local.report.collinear.values() for term in terms])
    return np.where(absorbing, _ABSORBING_WEIGHT, 1.0) / model_variance


def debias_tall(task: Debiasing, block: int, tall: TallBlock) -> tuple[LocalEstimates, Draws]:
    """What ``debias_pilot`` would find. Given the rows, the multiplier bootstrap is normal with the sandwich."""
    nodes = task.nodes
    covs = np.stack([tall.inverse, tall.inverse @ tall.meat @ tall.inverse])
    local = LocalEstimates(tall.report, tall.centre, tall.coef[nodes], tall.variances(nodes, covs[:, nodes, nodes]))
    contrast = np.append(1.0, -tall.centre.origin)
    local.intercept_variances = tall.variances(np.arange(1), (covs @ contrast @ contrast)[:, None])
    if task.joint:
        with_centre = np.append(0, nodes)
        local.covs = covs[:, with_centre[:, None], with_centre]
    root_of_meat = tall.meat @ Cholesky(tall.meat).whitener()
    draws = Multipliers(root_of_meat.shape[1], task.draws, task.seed, block).draw(tall.inverse[nodes] @ root_of_meat)
    draws.spread *= _bootstrap_weights(local, nodes)
    return local, draws


def debias_pilot(task: Debiasing, pilot: Pilot, block: int, share: int = 0) -> tuple[LocalEstimates, Draws]:
    """Correct this share of the nodes, a round at a time so that their directions fit in memory."""
    places = np.array_split(np.arange(len(task.nodes)), task.shares)[share]
    nodes = task.nodes[places]
    finder = DirectionFinder(pilot, task.method, task.peak, len(nodes))
    noise = pilot.noise
    multipliers = Multipliers(noise.units, task.draws, task.seed, block)
    local = LocalEstimates(pilot.report, pilot.centre, pilot.coef[nodes], np.zeros((noise.lines, len(nodes))))
    draws = Draws.zeros(len(task.nodes), task.draws)
    joint_directions = np.zeros((len(nodes) + 1 if task.joint else 0, pilot.n))
    intercept_direction = pilot.centre_direction * (share == 0)

    usable = np.flatnonzero(pilot.usable[nodes])
    round_size = max(1, min(_TERMS_PER_ROUND, _DIRECTION_BYTES // (8 * pilot.n)))
    for first in range(0, len(usable), round_size):
        at = usable[first : first + round_size]
        directions, inexact = finder.directions(nodes[at])
        local.inexact += inexact
        local.estimate[at] += directions @ pilot.residual
        local.variances[:, at] = noise.variances(directions)
        intercept_direction -= pilot.centre.origin[nodes[at] - 1] @ directions
        if task.joint:
            joint_directions[at + 1] = directions
        drawn = multipliers.draw(noise.influences(directions))
        draws.values[places[at]] = drawn.values
        draws.spread[places[at]] = drawn.spread

    draws.spread[places] *= _bootstrap_weights(local, nodes)
    intercept = InterceptDirection(intercept_direction, noise)
    if task.shares > 1:
        local.intercept_part = intercept
    else:
        local.intercept_variances = intercept.variances()
    if task.joint:
        joint_directions[0] = pilot.centre_direction
        model_cov = joint_directions @ joint_directions.T
        influences = noise.influences(joint_directions)
        local.covs = np.stack([model_cov, influences @ influences.T])
    return local, draws


class CombinedEstimates(NamedTuple):
    estimate: np.ndarray
    errors: Errors
    cov: np.ndarray | None


def combine_estimates(task: Debiasing, local: list[LocalEstimates]) -> CombinedEstimates:
    """Average the blocks, each term by its precision there. For like blocks that is the paper's plain mean."""
    weights = _block_weights(task, local)
    estimate = (weights * np.array([each.estimate for each in local])).sum(axis=0)
    errors = Errors.of(pooled_variances(weights, [each.variances for each in local]), _floor(task, local))
    if not task.joint:
        return CombinedEstimates(estimate, errors, None)
    # Where one form is much the larger, the correlations of their sum are its own.
    both = np.tensordot([_floor(task, local), 1.0], _joint_covs(task, local), 1)[1:, 1:]
    with np.errstate(all="ignore"):
        factors = errors.std_error / np.sqrt(np.diag(both))
    return CombinedEstimates(estimate, errors, both * np.outer(factors, factors))


def intercept_error(task: Debiasing, local: list[LocalEstimates], origin: np.ndarray) -> Errors:
    """Every term must be a node. Without the joint covariance, the blocks must be alike."""
    by_block = [each.intercept_variances for each in local if each.intercept_variances is not None]
    errors = Errors.of(pooled_variances(_centre_weights(local), by_block), _floor(task, local))
    if not task.joint or task.pilot.is_clustered:
        return errors
    contrast = np.append(1.0, -origin)
    return Errors.of((_joint_covs(task, local) @ contrast @ contrast)[:, None], _floor(task, local))


def _floor(task: Debiasing, local: list[LocalEstimates]) -> float:
    return floor_scale(task.pilot, [each.report for each in local])


def _block_weights(task: Debiasing, local: list[LocalEstimates]) -> np.ndarray:
    """Each block's weight for each node, and NaN for a node that no block can see."""
    confounded = confounded_terms([each.report for each in local])[:, task.nodes]
    precision = 1 / np.array([each.variances[Line.MODEL] for each in local]) * ~confounded
    total = precision.sum(axis=0)
    total[total == 0] = np.nan
    return precision / total


def _centre_weights(local: list[LocalEstimates]) -> np.ndarray:
    information = np.array([each.centre.information for each in local])
    return information / information.sum()


def _joint_covs(task: Debiasing, local: list[LocalEstimates]) -> np.ndarray:
    weights = np.column_stack([_centre_weights(local), np.nan_to_num(_block_weights(task, local))])
    return np.sum([np.outer(w, w) * each.covs for w, each in zip(weights, local)], axis=0)
