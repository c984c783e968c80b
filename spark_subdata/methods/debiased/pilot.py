"""A block's likelihood, expanded at its sparse fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...design.encoding.rows import Rows
from ...doubts import Doubt
from ...estimation.held_clusters import HeldClusters
from ...kernels.likelihood.observations import MIN_INFORMATION, Totals
from ...kernels.linear.cholesky import Cholesky
from ...kernels.losses.rows import RowLoss
from .noise import ClusterNoise, Noise, RowNoise
from .pilot_fit import PilotSettings, SparseFit, fit_clustered, fit_every_term, fit_sparse, universal_lambda
from .projection import Projection, choose_projection, has_ample_rows

_MIN_ROWS = 4
_MAX_NODE_LAMBDA = 0.5


@dataclass
class PilotReport:
    """What the driver needs of a pilot. Arrays have the intercept first."""

    totals: Totals
    trouble: Doubt | None
    rss: float
    df: int
    # The sums of the squared scores and of their variances under the model. Overdispersion shows in their ratio.
    score_squares: float
    information: float
    projection: Projection
    is_full: bool  # Whether the pilot is the fit of all terms.
    support: np.ndarray
    scores: np.ndarray  # Each term's score at the pilot over its standard deviation, at unit scale.
    collinear: dict[int, np.ndarray]
    clusters: int = 0
    design_effects: np.ndarray | float = 1.0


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
        inverse: That of the columns' Gram matrix, where the block has rows enough for it.
    """

    def __init__(self, settings: PilotSettings, rows: Rows, intercept: bool, totals: Totals) -> None:
        self.settings = settings
        self._loss = RowLoss(rows, settings.family, intercept)
        self.n = len(self._loss.y)
        self.lam_node = settings.lam_node or min(universal_lambda(self._loss), _MAX_NODE_LAMBDA)
        self._clusters = None if rows.cluster is None else HeldClusters(rows.cluster[rows.prior_weights > 0])
        full_fit = self._full_fit(intercept, totals) if has_ample_rows(settings, self._loss) else None
        fit = full_fit or self._sparse_fit(intercept, totals)
        self._design_effects = fit.design_effects
        self.support = np.flatnonzero(fit.beta[1:]) + 1
        self.coef = fit.beta * self._loss.standardization.inverse_spread
        information = self._expand(fit.beta)
        self._weigh_columns(fit.beta, information, intercept, is_even=settings.family.is_linear and rows.weight is None)
        projection, self.inverse = choose_projection(settings, self._loss, self.columns, self.support, self.lam_node)
        self._is_full = full_fit is not None
        if self.inverse is not None and settings.family.is_linear:
            self._step_to_least_squares(self.inverse)
        self.report = self._report(totals, None if self._is_full else fit.trouble, intercept, projection)
        self.noise = self._noise(intercept)

    def _sparse_fit(self, intercept: bool, totals: Totals) -> SparseFit:
        if self._clusters is None:
            return fit_sparse(self.settings, self._loss, intercept, totals)
        return fit_clustered(self.settings, self._loss, intercept, totals, self._clusters)

    def _noise(self, intercept: bool) -> Noise:
        if self._clusters is None:
            return RowNoise(self.residual, self.report.df)
        fitted = self.columns[self.support]
        basis = Cholesky(fitted @ fitted.T).whitener().T @ fitted if len(fitted) else fitted
        if intercept:  # The columns are centred, and so orthogonal to it.
            basis = np.vstack([self._root_information / math.sqrt(self.centre.information), basis])
        return ClusterNoise(self._clusters, self.residual, basis)

    def _full_fit(self, intercept: bool, totals: Totals) -> SparseFit | None:
        """The fit of all terms, unless its bias of about terms / rows would outlast the averaging of the blocks."""
        family = self.settings.family
        if family.is_linear:  # One step from zero reaches it.
            return SparseFit(np.zeros(self._loss.size))
        if self._loss.size**2 * self.settings.blocks > self.n * family.information_share(totals.mean):
            return None
        return fit_every_term(self._loss, intercept)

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
        """Weight, centre and scale the columns in place, which leaves the loss's own columns of no more use."""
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

    def _step_to_least_squares(self, inverse: np.ndarray) -> None:
        step = inverse @ (self.columns @ self.residual)
        fitted = step @ self.columns
        self.residual -= fitted
        self._eta += fitted / self._root_information
        self.coef += step * self._reciprocal(self.lengths)
        self.support = np.flatnonzero(self.usable)
        self._is_full = True

    def _reciprocal(self, values: np.ndarray) -> np.ndarray:
        return np.divide(1.0, values, out=np.zeros(len(values)), where=self.usable)

    def _report(self, totals: Totals, trouble: Doubt | None, intercept: bool, projection: Projection) -> PilotReport:
        # The paper divides by n (3.8), which would be too much after a refit.
        fitted = len(self.support) + intercept if self.settings.refits else 0
        score = self.residual * self._root_information
        support = self.support
        if self._is_full and self.inverse is not None:  # What the driver wants is the terms that matter.
            variances = self.residual @ self.residual / (self.n - fitted) * np.diag(self.inverse)
            if self._clusters:
                influences = self.inverse @ self._clusters.sums(self.columns, self.residual)
                variances = np.maximum(variances, (influences**2).sum(axis=1))
            bound = self.n * universal_lambda(self._loss) ** 2
            support = np.flatnonzero((self.coef * self.lengths) ** 2 > bound * variances)
        return PilotReport(
            totals=totals,
            trouble=trouble,
            rss=float(self.residual @ self.residual),
            df=self.n - fitted,
            score_squares=float(score @ score) * self.n / (self.n - fitted),
            information=self.centre.information,
            projection=projection,
            is_full=self._is_full,
            support=support,
            scores=self.columns @ self.residual / np.sqrt(self._design_effects),
            collinear=self._loss.collinear,
            clusters=self._clusters.count if self._clusters else 0,
            design_effects=self._design_effects,
        )

    @property
    def centre_direction(self) -> np.ndarray:
        """The error of the predictor at the centre is this times the residual."""
        return self._root_information / self.centre.information

    def residual_with(self, node: int, value: float, along: np.ndarray) -> np.ndarray:
        """The residual with one term at this value. ``along`` is its column, less any that move to make up for it."""
        loss = self._loss
        term = along * self.lengths[node] / self._root_information
        found = loss.family.derivatives(loss.y, self._eta + (value - self.coef[node]) * term)
        return found.score * loss.weight / self._root_information


def start_pilot(settings: PilotSettings, rows: Rows, intercept: bool) -> Pilot | None:
    """Fit a block's pilot. None for a block with too few rows, or with a response that never varies."""
    totals = Totals.of(settings.family, rows)
    if totals.rows < _MIN_ROWS or np.ptp(rows.y[rows.prior_weights > 0]) == 0:
        return None
    return Pilot(settings, rows, intercept, totals)
