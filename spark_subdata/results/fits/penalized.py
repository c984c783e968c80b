"""A penalised fit, and p-values that allow for its selection."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from ...kernels.solvers.tuning import LambdaPath
from ..display import plots
from ..inference import DEFAULT_LEVEL, INTERVAL_COLUMNS, WaldTest, critical_value, two_sided_p
from .regression import Fit

_TERMS_KEPT = 30
_ADJUSTED = ["p_value", *INTERVAL_COLUMNS]
_INFERENCE_NOTES = {
    "adjusted": "The selected terms are refitted without penalty. P-values and intervals allow for the selection.",
    "split": "The terms were selected on half of the rows, and refitted without penalty on the other half.",
    "assumed": "The selected terms are refitted without penalty. The intervals assume that selection.",
}

# How fast c falls with |t|. Below 1, the accepted values form an interval.
_RAMP = 0.5
# Far from zero, an interval is at most this many times as wide as one that ignores the selection.
_MAX_WIDENING = 1.8


@dataclass
class PathSummary:
    """One block's path: its scores, and the standardised coefficients of the first terms to enter."""

    # Three numbers and the kept coefficients at each of a hundred lambdas, roughly.
    NBYTES: ClassVar[int] = 28_000

    lams: np.ndarray
    scores: np.ndarray
    score_errors: np.ndarray
    sizes: np.ndarray
    chosen: float
    columns: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, path: LambdaPath, chosen: float) -> PathSummary:
        slopes = path.betas[:, 1:]
        in_model = slopes != 0
        longest_in_then_largest = np.lexsort((-np.abs(slopes[-1]), -in_model.sum(axis=0)))
        columns = longest_in_then_largest[:_TERMS_KEPT]
        return cls(path.lams, path.scores, path.score_errors, in_model.sum(axis=1), chosen, columns, slopes[:, columns])


@dataclass(kw_only=True, repr=False, eq=False)
class PenalizedFit(Fit):
    """What ``sd.penalized`` returns.

    Attributes:
        blocks: The number of blocks that voted.
        cov_type: The kind of standard error.
        false_selection_bound: Chen and Xie's bound on the expected number of false selections, or NaN where it does not
            hold.
    """

    _UPDATED_BY = "penalized"

    penalty: str
    rule: str
    lams: np.ndarray  # One per block.
    blocks: str
    vote: float
    refitted: bool
    vote_counts: np.ndarray
    # Theorem 3's bound on the expected number of false selections. NaN where its condition fails.
    false_selection_bound: float
    path_summary: PathSummary | None
    inference: str = "assumed"
    cov_type: str = "model"
    # The entries of the coefficients that selection could have left out.
    candidates: np.ndarray = field(default_factory=lambda: np.arange(0))

    def _adjustments(self) -> list[tuple[np.ndarray, SelectionAdjustment]]:
        """Entries of the coefficients, with how they allow for the selection. Unpenalised slopes do not."""
        if self.inference != "adjusted" or not self.refitted or not len(self.candidates):
            return []
        selected = np.count_nonzero(np.nan_to_num(self.estimates.coef[self.candidates]))
        of_slopes = SelectionAdjustment(len(self.candidates), max(int(selected), 1), self.estimates.df)
        if self.cluster_counts:
            return self._clustered_adjustments(of_slopes)
        # The intercept takes on the error of any term that was selected by chance.
        return [(self.candidates, of_slopes), (np.arange(int(self.design.intercept)), replace(of_slopes, selected=1))]

    def _clustered_adjustments(self, plain: SelectionAdjustment) -> list[tuple[np.ndarray, SelectionAdjustment]]:
        """Far in the tails a term's own degrees of freedom matter. So does the noise that chance terms soaked up."""
        estimates = self.estimates
        [clusters] = self.cluster_counts
        statistics = np.abs(estimates.plain_coef() / estimates.std_errors())[self.candidates]
        by_chance = statistics[statistics < replace(plain, df=clusters - 1).at_zero(DEFAULT_LEVEL)]
        widening = math.sqrt(1 + by_chance @ by_chance / clusters)
        own_df = estimates.plain_df if estimates.satterthwaite else estimates.effective_clusters
        df = np.fmin(np.asarray(own_df), clusters - 1)
        df = np.maximum(df * (1 - len(by_chance) / clusters), 1.0)
        slopes = self.candidates[estimates.has_error[self.candidates]]
        selected = {0: 1} if self.design.intercept else {}
        return [
            (np.array([entry]), SelectionAdjustment(plain.candidates, count, float(df[entry]), widening))
            for entry, count in (dict.fromkeys(slopes, plain.selected) | selected).items()
        ]

    def _table(self, level: float) -> pd.DataFrame:
        table = super()._table(level).copy()
        given, adjusted = table[["estimate", "std_error", "statistic"]].to_numpy(), table[_ADJUSTED].to_numpy().copy()
        for entries, adjustment in self._adjustments():
            rows = entries - (not self.design.intercept)
            estimate, std_error, statistic = given[rows].T
            below, above = adjustment.margins(statistic, level)
            low, high = estimate - below * std_error, estimate + above * std_error
            adjusted[rows] = np.column_stack([adjustment.p_value(statistic), low, high])
        table[_ADJUSTED] = adjusted
        return table

    def _as_averaged(self, table: pd.DataFrame) -> pd.DataFrame:
        """Where the selection would bend the errors, only the estimates are given."""
        return (
            table.drop(columns=["std_error", "statistic", "p_value", *INTERVAL_COLUMNS])
            if self._adjustments()
            else table
        )

    def _contrast_table(
        self, index: pd.Index, values: np.ndarray, jacobian: pd.DataFrame, level: float
    ) -> pd.DataFrame:
        """A multiple of one term allows for the selection as the table does.

        Any other contrast of selected terms takes Bonferroni's allowance, as a joint test does.
        """
        table = super()._contrast_table(index, values, jacobian, level)
        places, coef = self._coefficient_index.get_indexer(jacobian.columns), self.coef[jacobian.columns].to_numpy()
        for name, slopes in zip(index, jacobian.to_numpy()):
            adjustment = self._adjustment_of(places[slopes != 0])
            if adjustment is None:
                continue
            estimate, std_error, statistic = table.loc[name, ["estimate", "std_error", "statistic"]]
            if np.count_nonzero(slopes) > 1 or not np.isclose(slopes @ coef, estimate, rtol=1e-12, atol=0):
                below = above = adjustment.at_zero(level)
                p_value = adjustment.bonferroni(statistic)
            else:
                (below, above), p_value = (
                    map(float, adjustment.margins(statistic, level)),
                    adjustment.p_value(statistic),
                )
            table.loc[name, _ADJUSTED] = (p_value, estimate - below * std_error, estimate + above * std_error)
        return table

    def _adjustment_of(self, places: np.ndarray) -> SelectionAdjustment | None:
        found = (each for entries, each in self._adjustments() if np.isin(places, entries).any())
        return min(found, key=lambda each: each.df or math.inf, default=None)

    def wald_test(self, terms: str | Sequence[str], value: float | Sequence[float] = 0.0) -> WaldTest:
        """Test that some terms equal a value, allowing for the selection as the table does.

        Args:
            terms: One term or several. A categorical or vector column stands for all its terms.
            value: Their value under the null hypothesis, or one for each.

        Returns:
            The statistic and its p-value.
        """
        test = super().wald_test(terms, value)
        tested = np.flatnonzero(self.design.term_mask(terms))
        adjustment = self._adjustment_of(tested)
        if adjustment is None:
            return test
        if len(tested) > 1:
            return replace(
                test, p_value=float(np.minimum(test.widened_p(adjustment.widening) * adjustment.candidates, 1.0))
            )
        null = np.ravel(value)[0] / self.estimates.std_errors()[tested[0]]
        return replace(test, p_value=float(adjustment.p_value(np.asarray(test.statistic), null)))

    @property
    def votes(self) -> pd.Series:
        """How many blocks chose each term."""
        return pd.Series(self.vote_counts, self._coefficient_index[1:], name="votes")

    @property
    def table(self) -> pd.DataFrame:
        """The usual columns and ``votes``. A term that was not selected has estimate 0 and no standard error."""
        return super().table.join(self.votes)

    @property
    def lam(self) -> float:
        """The blocks' median lambda."""
        return float(np.nanmedian(self.lams))

    @property
    def path(self) -> pd.DataFrame | None:
        """The largest block's tuning path: lam, the score (held-out deviance or BIC) and the model's size."""
        path = self.path_summary
        if path is None:
            return None
        errors = {} if self.rule == "bic" else {"score_error": path.score_errors}
        return pd.DataFrame({"lam": path.lams, "score": path.scores, **errors, "terms": path.sizes})

    def _panels(self) -> list[plots.Panel]:
        panels = super()._panels()
        if len(self.lams) > 1:
            panels.append(plots.votes(self.votes, self.selected, len(self.lams)))
        if path := self.path_summary:
            errors = None if self.rule == "bic" else path.score_errors
            panels.append(plots.path(path.lams, path.coefficients, path.chosen))
            panels.append(plots.tuning(path.lams, path.scores, errors, path.chosen))
        return panels

    def _facts(self) -> dict[str, str]:
        low = np.nanmin(self.lams)
        high = np.nanmax(self.lams)
        facts = super()._facts() | {
            "Blocks": self.blocks,
            "Lambda": f"{low:.4g}" + (f" to {high:.4g}" if high > low else "") + f" ({self.rule})",
            "Selected": f"{len(self.selected):,} of {self.design.width:,} terms",
        }
        if self.refitted:
            facts["Covariance"] = self.cov_type
        if len(self.lams) > 1:
            facts["Selected"] += f", on a vote of more than {self.vote:.0%} of the blocks"
            if not math.isnan(self.false_selection_bound):
                facts["False selections"] = f"at most {self.false_selection_bound:.3g} expected"
        return facts

    def _notes(self) -> list[str]:
        if self.refitted:
            return [_INFERENCE_NOTES[self.inference]]
        return ["The estimates are shrunken, so they have no standard errors. Pass refit=True for those."]


@dataclass(frozen=True)
class SelectionAdjustment:
    candidates: int
    selected: int
    df: float | None
    widening: float = 1.0  # Of every standard error.

    def at_zero(self, level: float) -> float:
        """Bonferroni's critical value."""
        return self.widening * critical_value(1 - (1 - level) / self.candidates, self.df)

    def bonferroni(self, statistic: np.ndarray) -> np.ndarray:
        return np.minimum(self.candidates * two_sided_p(statistic / self.widening, self.df), 1.0)

    def margins(self, statistic: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """How far the interval reaches below and above each estimate, in standard errors."""
        alpha = 1 - level
        at_zero = self.at_zero(level)
        false_coverage = critical_value(1 - alpha * self.selected / self.candidates, self.df)
        far_out = self.widening * min(false_coverage, _MAX_WIDENING * critical_value(level, self.df))

        def reach_down(z: np.ndarray) -> np.ndarray:
            # The solution of margin = at_zero - _RAMP * |z - margin|, on whichever side of zero it ends.
            on_ramp = np.minimum((at_zero - _RAMP * z) / (1 - _RAMP), (at_zero + _RAMP * z) / (1 + _RAMP))
            return np.maximum(on_ramp, far_out)

        return reach_down(statistic), reach_down(-statistic)

    def p_value(self, gap: np.ndarray, null: float = 0.0) -> np.ndarray:
        """The p-value of a ``null`` value that the estimate exceeds by ``gap``, both in standard errors."""
        on_ramp = self.bonferroni(np.abs(gap) + _RAMP * abs(null))
        gap = np.abs(gap) / self.widening
        false_coverage = two_sided_p(gap, self.df) * self.candidates / self.selected
        far_out = np.minimum(false_coverage, two_sided_p(gap / _MAX_WIDENING, self.df))
        return np.minimum(np.maximum(on_ramp, far_out), 1.0)
