"""Combining the blocks' debiased estimates (section 4).

A standard error is the larger of the model's and the sandwich's. The model's fails under unequal variance, and the
sandwich's where a few rows carry a term.
"""

import math
from typing import NamedTuple

import numpy as np

from .estimates import Debiasing, LocalEstimates
from .reports import cautious_scale, confounded_terms


class CombinedEstimates(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    cov: np.ndarray | None


def combine_estimates(task: Debiasing, local: list[LocalEstimates]) -> CombinedEstimates:
    """Average the blocks, each term by its precision there. For like blocks that is the paper's plain mean."""
    weights = _block_weights(task, local)
    estimate = (weights * np.array([each.estimate for each in local])).sum(axis=0)
    variances = sum(w**2 * np.nan_to_num(each.variances, posinf=0.0) for w, each in zip(weights, local))
    std_error = np.sqrt((variances * _scales(task, local)[:, None]).max(axis=0))
    if not task.joint:
        return CombinedEstimates(estimate, std_error, None)
    # Where one form is much the larger, the correlations of their sum are its own.
    both = _joint_covs(task, local).sum(axis=0)[1:, 1:]
    with np.errstate(all="ignore"):
        factors = std_error / np.sqrt(np.diag(both))
    return CombinedEstimates(estimate, std_error, both * np.outer(factors, factors))


def intercept_error(task: Debiasing, local: list[LocalEstimates], origin: np.ndarray) -> float:
    """Every term must be a node. Without the joint covariance, the blocks must be alike."""
    if task.joint:
        contrast = np.append(1.0, -origin)
        variances = _joint_covs(task, local) @ contrast @ contrast
    else:
        variances = _centre_weights(local) ** 2 @ [each.intercept_variances for each in local] * _scales(task, local)
    return math.sqrt(variances.max())


def _scales(task: Debiasing, local: list[LocalEstimates]) -> np.ndarray:
    return np.array([cautious_scale(task.pilot, [each.report for each in local]), 1.0])


def _block_weights(task: Debiasing, local: list[LocalEstimates]) -> np.ndarray:
    """By block and node, and NaN for a node that no block can see."""
    confounded = confounded_terms([each.report for each in local])[:, task.nodes]
    precision = 1 / np.array([each.variances[0] for each in local]) * ~confounded
    total = precision.sum(axis=0)
    total[total == 0] = np.nan
    return precision / total


def _centre_weights(local: list[LocalEstimates]) -> np.ndarray:
    information = np.array([each.centre.information for each in local])
    return information / information.sum()


def _joint_covs(task: Debiasing, local: list[LocalEstimates]) -> np.ndarray:
    weights = np.column_stack([_centre_weights(local), np.nan_to_num(_block_weights(task, local))])
    covs = sum(np.outer(w, w) * each.covs for w, each in zip(weights, local))
    return covs * _scales(task, local)[:, None, None]
