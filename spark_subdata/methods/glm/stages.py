"""Two-stage least squares from one Gram matrix, whether or not effects were taken off its columns.

The columns are the constant, the exogenous terms, the endogenous terms, the instruments and the response. Everything
that the method needs of a row is a combination of those, and is held here as a vector of weights on them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...design.columns.categories import LabelledLevel
from ...design.encoding.contrasts import frozen_design
from ...design.encoding.terms import Design
from ...design.syntax.formula import Formula
from ...doubts import Doubt, DroppedTermsWarning
from ...errors import SubdataError, listing
from ...estimation.checks import flagged, recorded
from ...estimation.covariance import Estimator
from ...kernels.linear.cholesky import COLLINEAR, Cholesky
from ...results.instruments import Instruments

NO_UPDATE = "a fit with instruments keeps no sums"
TITLE = "Two-stage least squares"
# Each cluster, or each row of a batch, holds a value for each of these.
_MAX_SIDE_SCORES = 2_000


def _stage_designs(formula: Formula, design: Design) -> list[Design]:
    """The designs of the exogenous terms alone, with the endogenous terms, and with the instruments."""
    levels = {
        part.column: list(map(LabelledLevel, part.levels, part.level_labels)) for part in design.parts if part.levels
    }
    widths = {part.column: part.width for part in design.parts if part.width is not None}
    exogenous = replace(formula, terms=formula.terms[: formula.sections[0]])
    return [frozen_design(each, levels, widths) for each in (exogenous, *formula.stages)]


class Stages:
    """``gram`` has zeros for a constant that the model lacks. ``kept`` and ``floor`` are those of its least squares."""

    def __init__(
        self, formula: Formula, design: Design, gram: np.ndarray, kept: np.ndarray, floor: np.ndarray | float = 0.0
    ) -> None:
        of_exogenous, self.design, of_first = _stage_designs(formula, design)
        self.exogenous, size = of_exogenous.width, 1 + self.design.width
        if design.names[size - 1 :] != of_first.names[self.exogenous :]:
            raise SubdataError(
                "The endogenous terms and the instruments share a categorical or the constant, which the exogenous "
                "terms lack. Add it before the bar."
            )
        names, places = design.coefficient_names(), np.arange(len(kept))
        is_exogenous, is_instrument = places <= self.exogenous, places >= size
        is_endogenous = ~(is_exogenous | is_instrument)
        products, unit = gram[:-1, :-1], np.eye(len(gram))

        first = Cholesky(products, (kept & is_exogenous) | is_instrument, floor)
        self._endogenous = flagged(names, kept & is_endogenous)
        self._instruments = flagged(names, first.kept & is_instrument)
        self._idle = flagged(names, ~first.kept & is_instrument)
        self._require_enough(flagged(names, is_endogenous))

        def fitted(factor: Cholesky, columns: np.ndarray) -> np.ndarray:
            return np.pad(factor.solve(gram[:-1] @ columns), ((0, 1), (0, 0)))

        projected = fitted(first, unit[:, :size])
        projected[:, : 1 + self.exogenous] = unit[:, : 1 + self.exogenous]
        self.gram = projected.T @ gram @ projected
        self.information = self._identified(self.gram, Cholesky(products[:size, :size], kept[:size]))
        self.coef = self.information.solve(projected.T @ gram[:, -1])

        residual = unit[:, -1:] - unit[:, :size] @ self.coef[:, None]
        self.rss = max(float((residual.T @ gram @ residual)[0, 0]), 0.0)
        # The instruments less what the exogenous terms explain of them, and then made orthonormal.
        instruments = unit[:, np.flatnonzero(first.kept & is_instrument)]
        instruments = instruments - fitted(Cholesky(products, kept & is_exogenous), instruments)
        instruments = instruments @ Cholesky(instruments.T @ gram @ instruments).whitener()
        responses = np.hstack([residual, unit[:, np.flatnonzero(kept & is_endogenous)]])
        residuals = np.hstack([responses - fitted(first, responses), residual])
        self._slopes = (instruments.T @ gram @ responses).T
        self._residual_products = residuals.T @ gram @ residuals
        self.combinations = np.hstack([projected[:, 1 + self.exogenous :], instruments, residuals])
        self._ends = np.cumsum([size - 1 - self.exogenous, instruments.shape[1]])
        self.side_scores = instruments.shape[1] * (residuals.shape[1] + 1)

    def _require_enough(self, all_endogenous: list[str]) -> None:
        endogenous, instruments = len(self._endogenous), len(self._instruments)
        if not endogenous:
            raise SubdataError(
                f"The endogenous {listing(all_endogenous) or 'term'} is constant, or collinear with the exogenous "
                "terms or the effects. Leave out what explains it."
            )
        if instruments < endogenous:
            idle = f" {listing(self._idle)} is constant or collinear, and does not count." if self._idle else ""
            raise SubdataError(
                f"There are too few instruments: {instruments} for the {endogenous} of {listing(self._endogenous)}."
                f"{idle} Give at least one for each endogenous coefficient."
            )
        if instruments * (endogenous + 3) > _MAX_SIDE_SCORES:
            raise SubdataError(
                f"{instruments:,} instruments are too many for {endogenous} endogenous terms, whose limit is "
                f"{_MAX_SIDE_SCORES // (endogenous + 3):,}. Use fewer, which also lessens the bias."
            )

    def _identified(self, gram: np.ndarray, own: Cholesky) -> Cholesky:
        """The second stage's information. It is refused if the instruments explain nothing of some term."""
        floor = np.zeros(len(gram))
        floor[own.kept] = COLLINEAR * np.diag(own.lower) ** 2
        information = Cholesky(gram, own.kept, floor)
        if lost := flagged(self.design.coefficient_names(), own.kept & ~information.kept):
            raise SubdataError(
                f"The instruments do not move {listing(lost)} apart from the other terms. Give one that does."
            )
        return information

    def split(self, lines: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a line for each of the ``combinations``: the projected endogenous terms, and the side scores."""
        projected, instruments, residuals = np.split(lines, self._ends)
        weighted = instruments * weight
        # The instruments' squares show how few rows or clusters they rest on.
        return projected, np.vstack([*(weighted * residual for residual in residuals), weighted * instruments])

    def diagnostics(self, estimator: Estimator, side_meat: np.ndarray | None, coef: np.ndarray) -> Instruments:
        """What the tests of the instruments need, under the fit's kind of covariance. ``coef`` are the plain ones."""
        count = len(self._instruments)
        of_first = replace(estimator, residual_df=estimator.residual_df - count + len(self._endogenous))
        overlaps = np.zeros((count, count))
        if side_meat is None:
            side_meat = np.kron(self._residual_products, np.eye(count))
            factors = 1 / of_first.residual_df, 1 / estimator.residual_df
        else:
            side_meat, overlaps = side_meat[:-count, :-count], side_meat[-count:, -count:]
            factors = of_first.correction, estimator.correction
        return Instruments(
            endogenous=self._endogenous,
            names=self._instruments,
            slopes=self._slopes,
            cov=factors[0] * side_meat[:-count, :-count],
            structural_cov=factors[1] * side_meat[-count:, -count:],
            overlaps=overlaps,
            estimate=float(coef[self.design.coefficient_names().index(self._endogenous[0])]),
            df=float(np.asarray(of_first.test_df)),
            is_clustered=bool(estimator.clusters),
            is_robust=estimator.kind.is_sandwich or bool(estimator.clusters),
        )

    def doubts(self, instruments: Instruments) -> list[Doubt]:
        idle = (
            [Doubt(DroppedTermsWarning, f"Dropped the instruments {listing(self._idle)}: constant or collinear.")]
            if self._idle
            else []
        )
        return idle + recorded("The instruments' strength", instruments.doubts())
