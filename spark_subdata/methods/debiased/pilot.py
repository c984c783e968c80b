"""A block's likelihood, expanded at its sparse fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...design.rows import Rows
from ...kernels.likelihood import MIN_INFORMATION, Totals
from ...kernels.losses.rows import RowLoss
from .pilot_fit import PilotSettings, fit_sparse, universal_lambda

_MIN_ROWS = 4
_MAX_NODE_LAMBDA = 0.5


@dataclass
class PilotReport:
    """What the driver needs of a pilot. Arrays have the intercept first."""

    totals: Totals
    trouble: str | None
    rss: float
    df: int
    support: np.ndarray
    scores: np.ndarray  # Each term's score at the pilot over its standard deviation, at unit scale.
    collinear: dict[int, np.ndarray]


class Centre(NamedTuple):
    """The point about which the intercept is unrelated to the slopes, the predictor there, and its information."""

    origin: np.ndarray
    intercept: float
    information: float


class Pilot:
    """The weighted least squares that the likelihood is, to second order, at the sparse fit.

    Attributes:
        columns: One row per coefficient: its term weighted by the root information, centred, and of unit length.
        lengths: What each was divided by, in the data's units. It is zero for a term that is not ``usable``.
        residual: The working residual, weighted alike.
    """

    def __init__(self, settings: PilotSettings, rows: Rows, intercept: bool, totals: Totals) -> None:
        self.settings = settings
        self._loss = RowLoss(rows, settings.family, intercept)
        self.n = len(self._loss.y)
        self.lam_node = settings.lam_node or min(universal_lambda(self._loss), _MAX_NODE_LAMBDA)
        fit = fit_sparse(settings, self._loss, intercept, totals)
        self.support = np.flatnonzero(fit.beta[1:]) + 1
        self.coef = fit.beta * self._loss.standardization.inverse_spread
        information = self._expand(fit.beta)
        self._weigh_columns(fit.beta, information, intercept, is_even=settings.family.is_linear and rows.weight is None)
        self.report = self._report(totals, fit.trouble, intercept)

    def _expand(self, beta: np.ndarray) -> np.ndarray:
        """Set the residual, and return each row's information."""
        loss = self._loss
        self._eta = loss.eta(beta[None])[0]
        found = loss.family.derivatives(loss.y, self._eta)
        information = np.maximum(found.expected * loss.weight, MIN_INFORMATION)
        self._root_information = np.sqrt(information)
        self.residual = found.score * loss.weight / self._root_information
        return information

    def _weigh_columns(self, beta: np.ndarray, information: np.ndarray, intercept: bool, is_even: bool) -> None:
        """In place, so that the loss's own columns are of no more use."""
        standardization = self._loss.standardization
        total_information = float(information.sum())
        self.columns = self._loss.columns
        if is_even:  # Every row has the same information, so they are centred already, and all of one length.
            means = np.zeros(len(beta))
            lengths = math.sqrt(self.n) * standardization.usable
        else:
            means = self.columns @ information / total_information * intercept
            self.columns -= means[:, None]
            self.columns *= self._root_information
            lengths = np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns))
        self.usable = np.append(False, lengths[1:] > 0)
        self.columns *= self._reciprocal(lengths)[:, None]
        spreads = self._reciprocal(standardization.inverse_spread)
        self.lengths = lengths * spreads
        self.centre = Centre(
            origin=standardization.origin + (means * spreads)[1:],
            intercept=standardization.response_mean + beta[0] + means[1:] @ beta[1:],
            information=total_information,
        )

    def _reciprocal(self, values: np.ndarray) -> np.ndarray:
        return np.divide(1.0, values, out=np.zeros(len(values)), where=self.usable)

    def _report(self, totals: Totals, trouble: str | None, intercept: bool) -> PilotReport:
        # The paper divides by n (3.8), which would be too much after a refit.
        fitted = len(self.support) + intercept if self.settings.refits else 0
        return PilotReport(
            totals=totals,
            trouble=trouble,
            rss=float(self.residual @ self.residual),
            df=self.n - fitted,
            support=self.support,
            scores=self.columns @ self.residual,
            collinear=self._loss.collinear,
        )

    def residual_with(self, node: int, value: float) -> np.ndarray:
        """The residual with one term at this value, and the others at the pilot."""
        loss = self._loss
        term = self.columns[node] * self.lengths[node] / self._root_information
        found = loss.family.derivatives(loss.y, self._eta + (value - self.coef[node]) * term)
        return found.score * loss.weight / self._root_information

    def clear_of_support(self, directions: np.ndarray, nodes: np.ndarray) -> None:
        """Make each direction orthogonal to the pilot's other terms, so that their errors cannot enter it."""
        if not len(self.support):
            return
        chosen = self.columns[self.support]
        # Row j is the part of term j that the support's other terms do not explain.
        dual = np.linalg.pinv(chosen @ chosen.T, hermitian=True) @ chosen
        own_parts = {}
        for i in np.flatnonzero(np.isin(nodes, self.support)):
            alone = dual[np.searchsorted(self.support, nodes[i])]
            own_parts[i] = alone * (alone @ directions[i]) / (alone @ alone)
        directions -= (directions @ chosen.T) @ dual
        for i, part in own_parts.items():
            directions[i] += part


def start_pilot(settings: PilotSettings, rows: Rows, intercept: bool) -> Pilot | None:
    """None for a block that has nothing to say: too few rows, or a response that never varies."""
    totals = Totals.of(settings.family, rows)
    if totals.rows < _MIN_ROWS or np.ptp(rows.y[rows.prior_weights > 0]) == 0:
        return None
    return Pilot(settings, rows, intercept, totals)
