"""A regression's batches: binding new rows to an earlier fit's model, and handing on what the next update needs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..design.columns.categories import LabelledLevel
from ..design.columns.units import require_same_units
from ..design.encoding.contrasts import column_sources
from ..design.encoding.inputs import Inputs
from ..design.encoding.polynomials import recoding
from ..design.encoding.terms import INTERCEPT, Design
from ..doubts import Doubt, SeparationWarning, placed
from ..engine.levels import count_levels
from ..errors import SubdataError, listing
from ..results.fits.regression import Fit
from ..results.history import Fingerprint, PastRows, PenaltySettings, RegressionHistory, with_added_terms
from ..sources.routes import Data, as_source
from .audit import Audit
from .checks import flagged, recorded
from .covariance import CovarianceType
from .facts import FitFacts
from .model import Model
from .newton import Ending
from .warm_start import WarmStart

# The sums of a wider model would add too much to its file.
MAX_UPDATED_TERMS = 2_000
CLUSTERED = "a cluster may have rows in several batches, and the fit keeps no sums for each cluster"
# An audit's warning is repeated while its batch has this share of all rows.
_LASTING_SHARE = 0.2


class Ledger:
    """The batches before this one. For a first fit there are none."""

    def __init__(self, model: Model, seed: int, earlier: Fit | None = None, name: str | None = None) -> None:
        self.model = model
        self.seed = seed
        self._earlier = earlier
        self._name = name
        self.history = earlier._history if earlier and isinstance(earlier._history, RegressionHistory) else None
        self.past: PastRows | None = None  # In this fit's design, once its rows are admitted.
        self._batches = list(self.history.batches) if self.history else []
        self._findings = list(self.history.findings) if self.history else []
        self._separated = list(self.history.separated) if self.history else []

    @classmethod
    def after(cls, fit: Fit, data: Data, name: str | None) -> Ledger:
        """Bind new rows to the fit's model."""
        history, source = fit._history, as_source(data)
        assert isinstance(history, RegressionHistory)
        require_same_units(fit._input_units, source.schema)
        for part in fit.design.parts:
            if part.width is not None and source.vector_width(part.column) not in (None, part.width):
                raise SubdataError(f"The vectors in {part.column!r} had {part.width:,} entries. Give the same ones.")
        levels = {
            part.column: list(map(LabelledLevel, part.levels, part.level_labels))
            for part in fit.design.parts
            if part.levels is not None
        }
        given = (history.weight, history.offset, history.frequency)
        model = Model(source, history.formula, fit.family, *given, None, history.missing, earlier_levels=levels)
        _check_labels(model)
        return cls(model, history.seed, fit, name)

    def obstacle(self, cov_type: CovarianceType, terms: int, of_method: Mapping[str, object]) -> str:
        """Why the fit cannot be updated, or "" if it can. ``of_method`` has more reasons, and whether each holds."""
        obstacles = {
            CLUSTERED: self.model.cluster,
            "hc2 and hc3 need the earlier rows' leverages, which new rows change. cov='hc1' can be updated": (
                cov_type.leverage_power
            ),
            f"a fit of over {MAX_UPDATED_TERMS:,} terms keeps no sums": terms > MAX_UPDATED_TERMS,
            **of_method,
        }
        return next((reason for reason, holds in obstacles.items() if holds), "")

    def admit(self, design: Design, first: WarmStart) -> None:
        """Take the new rows' first sums. Rows that the fit has already are refused."""
        self._probe = (1 + np.random.default_rng(0).random(1 + design.width)) / first.column_sizes
        if self.history and self._earlier:
            self.past, earlier_probe = self.history.past, self.history.probe
            is_new = np.zeros(1 + design.width, bool)
            if design.names != self._earlier.design.names:
                matrix, sources = recoding(self._earlier.design, design), column_sources(self._earlier.design, design)
                self.past, earlier_probe = self.past.recoded(matrix, sources), with_added_terms(earlier_probe, sources)
                is_new = abs(matrix) @ np.ones(matrix.shape[1]) == 0
            # Earlier batches must keep their fingerprints, so only a column that was zero in all of them is new.
            self._probe = np.where(is_new, self._probe, earlier_probe)
        terms = self._probe * first.signature
        batch = Fingerprint(first.totals.rows, terms.sum(keepdims=True), np.abs(terms).sum(keepdims=True), self._name)
        batch.refuse_repeat(self._batches)
        self._batches.append(batch)

    def lasting_doubts(self, design: Design, audits: Iterable[Audit | None], ending: Ending | None) -> list[Doubt]:
        """What earlier batches still cast doubt on. This batch's own doubts are noted for the next."""
        own = [doubt for audit in audits if audit for doubt in audit.doubts]
        least_rows = _LASTING_SHARE * sum(batch.rows for batch in self._batches)
        lasting = [(rows, doubt) for rows, doubt in self._findings if rows >= least_rows]
        self._findings = lasting + [(self._batches[-1].rows, doubt) for doubt in own]
        doubts = [] if own else [placed("In earlier rows: ", doubt) for _, doubt in lasting[-1:]]
        if self._separated:
            doubts.append(
                Doubt(
                    SeparationWarning,
                    f"Earlier rows were separated along {listing(self._separated)}, and now count for nothing there. "
                    "Those estimates are wrong until all rows are fitted again.",
                )
            )
        if ending and ending.separated:
            terms = flagged([INTERCEPT, *design.names], ending.diverging)
            self._separated = list(dict.fromkeys(self._separated + terms))
        return recorded("Doubts that last from earlier batches", doubts) if self.history else []

    def closed(self, past: PastRows, penalty: PenaltySettings | None = None) -> RegressionHistory:
        """What the fit keeps. ``past`` has all its rows."""
        model = self.model
        formula = replace(model.formula, surveyed=None, offset=None, trials=None)
        recipe = (formula, model.weight, model.offset, model.frequency, model.missing, self.seed)
        return RegressionHistory(*recipe, past, self._batches, self._probe, self._findings, self._separated, penalty)

    def notes(self, is_exact: bool) -> list[str]:
        if self.history is None:
            return []
        how = (
            "The result is that of fitting them together."
            if is_exact
            else "The earlier rows enter by an expansion at the estimates of their time (the renewable estimator)."
        )
        return [f"The rows came in {len(self._batches):,} batches. {how}"]

    def with_earlier_rows(self, facts: FitFacts) -> FitFacts:
        if self._earlier:
            facts["n_rows"] += self._earlier.n_rows
            facts["n_dropped"] += self._earlier.n_dropped
            facts["_fitted_rows"] = None  # Margins over the new rows alone would pass for those of all.
        return facts


def _check_labels(model: Model) -> None:
    """Refuse a response with a value that the first rows lacked, which would pass for the one that is no event."""
    formula = model.formula
    if not formula.labels or formula.response is None:
        return
    [name] = formula.response.expression.columns
    found = count_levels(model.source.for_columns([name]), Inputs({}, (name,))).levels(name)
    if others := [level.label for level in found if level.value not in formula.labels]:
        raise SubdataError(f"The response {name!r} has the new values {listing(others)}. Recode or filter those rows.")
