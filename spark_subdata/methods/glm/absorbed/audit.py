"""The audits of a fit with absorbed effects, on the sample that its passes took."""

import numpy as np

from ....design.encoding.terms import Design
from ....estimation.audit import EXACT_FIT, MIN_UNITS, NO_SAMPLE, Audit, Auditor, Residuals, Units
from ....kernels.matrix.dense import DenseMatrix
from .covariance import Covariance, level_counts
from .layout import Layout
from .solver import Solved


def audit_absorbed(
    layout: Layout, solved: Solved, covariance: Covariance, design: Design, all_rows: int
) -> tuple[Audit | None, Audit | None]:
    """The audit of the model's variance, unless the fit has a sandwich, and that of independence within each effect."""
    estimator, sample = covariance.estimator, solved.sample
    scored = covariance.scoring.of(sample) if sample else None
    if sample is None or scored is None or not len(scored.weight):
        return None if estimator.kind.is_sandwich else NO_SAMPLE, NO_SAMPLE
    if estimator.pearson <= estimator.rounding:
        return None if estimator.kind.is_sandwich else EXACT_FIT, EXACT_FIT
    panel, weight, residual, _ = scored
    frequency = panel.rows.observations
    information = weight / frequency
    of_effects = information * scored.effects_leverage(solved.regression.tabulation.weights, None)
    # A sample of whole local levels has all of a level's rows. For the other effects that understates a correlation.
    share = 1.0 if layout.units else min(len(sample) / all_rows, 1.0)
    is_whole = (layout.units.share if layout.units else share) == 1
    pearson = residual * np.sqrt(information)
    residuals = Residuals(pearson, information, information / estimator.scale, frequency, is_whole, of_effects)
    auditor = Auditor(layout.sieve.family, covariance.under_model, DenseMatrix(scored.x), residuals, design.names)

    codes = panel.rows.codes.copy()
    codes[0] = np.where(panel.local < 0, codes[0], panel.size + panel.local)
    units = [
        Units(key, _compact(own), share)
        for key, own, count in zip(layout.levels.effects, codes, level_counts(layout, solved))
        if count >= MIN_UNITS
    ]
    independence = auditor.of_independence(units, np.ones(1 + design.width, bool))
    return None if estimator.kind.is_sandwich else auditor.of_variance(), independence


def _compact(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_inverse=True)[1].astype(np.int32)
