"""The refit without penalty: completing what the selection left out, and then choosing the covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.encoding.encoder import Half
from ...design.encoding.rows import Rows
from ...design.encoding.terms import Design
from ...doubts import BiasWarning, ClusterWarning, Doubt
from ...engine.dataset import Dataset
from ...errors import SubdataError, check_choice, listing
from ...estimation.audit import audit_fit
from ...estimation.checks import DOUBT_LEVEL, recorded
from ...estimation.clusters import sum_cluster_scores
from ...estimation.covariance import CovarianceType, leverage_notes
from ...estimation.likelihood import LikelihoodFit, clustered_refit, fit_dataset, linear_fit, with_covariance
from ...estimation.model import MAX_DENSE_TERMS
from ...estimation.newton import Ending, Optimum
from ...estimation.passes import OverDataset
from ...estimation.plan import record_plan
from ...estimation.renewal import expansion_doubts, renewed
from ...kernels.likelihood.observations import Totals
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.least_squares import normal_equations
from ...kernels.linear.moments import Moments
from ...results.history import PastRows
from .agreement import COMPARED_RUNNERS_UP, affordable_blocks, agreement_doubts, compared_columns, may_disagree
from .block_moments import BlockMoments, kept_block_moments, scan_block_moments
from .blocks import LocalFits
from .local_fit import Problem
from .selected import SelectedEstimates
from .vote import Ballot

# The runners-up that are tested where moments are at hand. Otherwise each widens a pass, and they are fewer.
_RUNNERS_UP_FROM_MOMENTS = 500
_MAX_REFITS = 4
_MAX_TERMS_PER_CLUSTER = 1 / 3
# Up to so many terms, a sandwich is summed for all of them, which lets the fit be updated.
MAX_KEPT_MEAT_TERMS = 300

# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-9
# Where the residuals are rounding, they want nothing.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Inference:
    """What ``inference=`` and ``cov=`` ask for. No ``cov_type`` leaves it to the audit."""

    kind: str
    cov_type: CovarianceType | None
    is_clustered: bool = False

    @classmethod
    def of(cls, inference: str, cov: str | None, refit: bool, is_clustered: bool) -> Inference:
        check_choice("inference", inference, ("adjusted", "split", "assumed"))
        if not refit and (inference == "split" or cov is not None):
            raise SubdataError("Shrunken estimates have no standard errors. Pass refit=True with inference= or cov=.")
        if cov is None:
            return cls(inference, CovarianceType.MODEL if inference == "assumed" else None, is_clustered)
        return cls(inference, CovarianceType.named(cov, is_clustered), is_clustered)

    @property
    def splits(self) -> bool:
        return self.kind == "split"

    @property
    def audits(self) -> bool:
        return not (self.is_clustered or (self.cov_type and self.cov_type.is_sandwich))


class _Refit(NamedTuple):
    columns: np.ndarray
    fit: LikelihoodFit
    sample: Rows | None
    wanted: dict[int, float]  # The runners-up that these rows want, with their p-values.


class _Refitter:
    def __init__(self, dataset: Dataset, problem: Problem, local: LocalFits, ballot: Ballot, audits: bool) -> None:
        self._dataset = dataset
        self._problem = problem
        self._totals = sum((fit.totals for fit in local.by_block.values()), Totals())
        self._ballot = ballot
        self._audits = audits
        self.first_pass = local.first_pass

    def refit(self, columns: np.ndarray, moments: BlockMoments | None) -> _Refit:
        """Refit these columns: from a linear model's pooled ``moments`` if they have them, and else by passes."""
        problem, cluster = self._problem, self._dataset.encoder.cluster
        if moments and np.isin(columns, moments.columns).all():
            held = self._ballot.runners_up(columns, COMPARED_RUNNERS_UP if cluster else _RUNNERS_UP_FROM_MOMENTS)
            held = held[np.isin(held, moments.columns)]
            [compared] = moments.narrowed(np.append(columns, held)).by_block.values()
            fit = linear_fit(problem.family, compared, self._totals, problem.intercept, len(held))
            sample = moments.narrowed(columns).sample
        else:
            held = self._ballot.runners_up(columns, COMPARED_RUNNERS_UP)
            read = np.append(columns, held)
            first = self.first_pass and self.first_pass.narrowed(read)
            passes = OverDataset(self._dataset, read, first, sample_seed=problem.seed if self._audits else None)
            fit = fit_dataset(passes, problem.family, problem.intercept, held=len(held))
            sample = passes.sample and passes.sample.narrowed(np.arange(len(columns)))
        if fit.residual_df <= 0:
            raise SubdataError(
                f"{len(columns):,} terms were selected, too many to refit. Raise lam, or pass refit=False."
            )
        wanted = wanted_terms(fit, len(held), problem.width)
        if wanted and cluster:
            read = np.append(columns, held)
            meat = sum_cluster_scores(self._dataset, fit.equations, fit.optimum, cluster, terms=read).meat
            wanted = wanted_terms(fit, len(held), problem.width, meat)
        return _Refit(
            columns, fit.narrowed(np.arange(len(columns))), sample, {int(held[i]): p for i, p in wanted.items()}
        )

    def completed(self, winners: np.ndarray, moments: BlockMoments | None) -> _Refit:
        """The refit of the winners, of their factors' other levels, and of the terms that the rows then want."""
        refit = self.refit(self.with_factors(winners), moments)
        for _ in range(_MAX_REFITS - 1):
            # A given lambda is the user's word on how large an effect must be. Some block must have found it so.
            entering = [j for j in refit.wanted if isinstance(self._problem.lam, str) or self._ballot.votes[j]]
            if not entering:
                break
            refit = self.refit(self.with_factors(np.append(refit.columns, entering)), moments)
        return refit

    def with_factors(self, columns: np.ndarray) -> np.ndarray:
        """The columns in order, with each factor whole if there is room for that."""
        whole = with_whole_factors(self._dataset.design, columns, self._ballot.dropped)
        return whole if len(whole) <= min(MAX_DENSE_TERMS, self._totals.rows / 2) else np.sort(columns)


def refitted_estimates(
    dataset: Dataset,
    problem: Problem,
    local: LocalFits,
    ballot: Ballot,
    winners: np.ndarray,
    asked: Inference,
    earlier: PastRows | None = None,
) -> SelectedEstimates:
    """Fit the winners and what they lack, on all rows or on the half that did not select them."""
    design = dataset.design
    refitter = _Refitter(dataset, problem, local, ballot, asked.audits)
    first_half = dataset.tally.half_checksum
    moments = kept_block_moments(local, problem.width)
    doubts = []
    if may_disagree(local):
        if moments is None:
            columns = refitter.with_factors(winners)
            columns = np.append(columns, ballot.runners_up(columns, COMPARED_RUNNERS_UP))
            blocks = affordable_blocks(local, len(columns))
            moments = scan_block_moments(dataset, problem, local, columns, blocks, asked.audits)
        compared = moments.narrowed(compared_columns(ballot, winners))
        doubts = recorded("Agreement among the blocks", agreement_doubts(design, local, compared))
    is_enough = moments and problem.family.is_linear and len(moments.by_block) == len(local.by_block)
    refit = refitter.completed(winners, moments.pooled() if moments and is_enough else None)
    if asked.splits:
        dataset.use_half(Half(is_first=False, seed=problem.seed))
        refitter.first_pass = None  # It was of the other half.
        refit = refitter.refit(refit.columns, None)
        if dataset.tally.half_checksum != first_half:
            raise SubdataError(
                "The rows came in another order when read again, so inference='split' cannot keep its halves apart. "
                "Write the table out first, or pass inference='adjusted'."
            )

    record_plan(f"The selected terms, {len(refit.columns):,} in all, are refitted without penalty.")
    doubts += recorded("Terms that the selection left out", _omission_doubts(design, ballot, refit, asked))
    notes = _added_notes(design, np.setdiff1d(refit.columns, winners))
    fit = refit.fit
    cov_type = asked.cov_type or CovarianceType.MODEL
    audit = None
    if asked.audits:
        names = [design.names[j] for j in refit.columns]
        audit = audit_fit(problem.family, fit.estimates(), fit.estimator.scale, refit.sample, dataset.tally.rows, names)
    if audit and audit.finding and asked.cov_type is None:
        notes.append(f"{audit.finding}, so the errors are the sandwich's.")
        record_plan("The model's variance failed its audit, so one more pass sums the sandwich.")
        cov_type, audit = CovarianceType.HC1, None
    ending = fit.optimum.ending.widened(refit.columns, design.width)
    if asked.is_clustered:
        estimates, clusters = clustered_refit(dataset, refit.columns, fit, dataset.encoder.cluster, cov_type)
        doubts += recorded("The selected terms against the clusters", _crowding_doubts(refit, clusters.fewest()))
        return SelectedEstimates(refit.columns, estimates, doubts, notes, cov_type, None, ending, clusters)
    past = None
    [first, *others] = local.by_block.values()
    keeps_meat = not (others or asked.splits or cov_type.leverage_power) and design.width <= MAX_KEPT_MEAT_TERMS
    if cov_type.is_sandwich and first.moments and (keeps_meat or earlier):
        whole = _of_every_term(fit, refit.columns, first.moments, problem.intercept)
        passes = OverDataset(dataset, sample=local.sample, sample_seed=problem.seed, past=earlier)
        whole = with_covariance(passes, whole, cov_type)
        fit, past = whole.narrowed(refit.columns), renewed(whole, earlier, passes.sample)
        doubts += expansion_doubts(past, whole, design.factor_of_columns >= 0)
    elif cov_type.is_sandwich:
        fit = with_covariance(OverDataset(dataset, refit.columns), fit, cov_type)
    notes += leverage_notes(fit.high_leverage_rows)
    return SelectedEstimates(refit.columns, fit.estimates(), doubts, notes, cov_type, audit, ending, past=past)


def _of_every_term(fit: LikelihoodFit, columns: np.ndarray, moments: Moments, intercept: bool) -> LikelihoodFit:
    """A linear refit of some columns, with all the others held at zero."""
    optimum, places = fit.optimum, np.append(0, columns + 1)
    equations = normal_equations(moments, intercept)
    origin, size = equations.origin[:-1], len(equations.origin)
    coef, kept = np.zeros(size), np.zeros(size, bool)
    coef[places], kept[places] = optimum.predictor.about(origin[columns]).coef, optimum.kept
    sums = replace(optimum.sums, gradient=np.zeros(size), expected=equations.products[:-1, :-1])
    return replace(fit, optimum=Optimum(origin, coef, kept, sums, optimum.deviance, Ending.exact(size)))


def _crowding_doubts(refit: _Refit, clusters: int) -> list[Doubt]:
    if len(refit.columns) <= _MAX_TERMS_PER_CLUSTER * clusters:
        return []
    return [
        Doubt(
            ClusterWarning,
            f"{len(refit.columns):,} selected terms are many for {clusters:,} clusters. If they vary little within "
            "clusters, they fit the clusters' noise, and the errors are too small. Pass lam='cv1se' or a larger "
            "number.",
        )
    ]


def _added_notes(design: Design, added: np.ndarray) -> list[str]:
    if not len(added):
        return []
    names = listing([design.names[j] for j in added])
    return [f"The refit adds {names}: other levels of a selected factor, or terms that all rows together want."]


def _omission_doubts(design: Design, ballot: Ballot, refit: _Refit, asked: Inference) -> list[Doubt]:
    doubts = []
    lacking = np.setdiff1d(with_whole_factors(design, refit.columns, ballot.dropped), refit.columns)
    if len(lacking):
        doubts.append(
            Doubt(
                BiasWarning,
                "There are too many levels to refit each factor whole, so "
                f"{listing([design.names[j] for j in lacking])} join their reference levels, which changes the other "
                "contrasts. Merge some levels.",
            )
        )
    missed = {design.names[j]: p_value for j, p_value in refit.wanted.items()}
    if missed:
        remedy = "Pass inference='adjusted'" if asked.splits else "Lower lam"
        doubts.append(
            Doubt(
                BiasWarning,
                f"The selection left out {listing(list(missed))}, though the refit's rows show an effect "
                f"(p = {min(missed.values()):.2g}). Related terms' estimates may be biased. {remedy}, or list them in "
                "unpenalized=.",
            )
        )
    return doubts


def with_whole_factors(design: Design, columns: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """The columns, with every level of each factor that has one among them.

    A level that is left out joins the reference level, which changes what all the others' contrasts mean.
    """
    is_in = np.isin(np.arange(design.width), columns)
    for term, span in design.spans:
        if is_in[span].any() and any(part.levels is not None for part in term):
            is_in[span] |= ~dropped[span]
    return np.flatnonzero(is_in)


def wanted_terms(refit: LikelihoodFit, held: int, candidates: int, meat: np.ndarray | None = None) -> dict[int, float]:
    """Forward selection by score tests among the refit's last columns, which it held at zero.

    Returns each one's place among those, and its p-value corrected for all the candidates. A score's variance is
    the larger of the model's and that of any ``meat``.
    """
    optimum = refit.optimum
    if not held or optimum.deviance <= _ROUNDING * refit.null_deviance:
        return {}
    last = slice(len(optimum.kept) - held, None)
    information = optimum.sums.expected
    gradient = optimum.sums.gradient
    on_the_others = Cholesky(information, among=optimum.kept).solve(information[:, last])
    scores = gradient[last] - gradient @ on_the_others
    own_information = information[last, last] - information[last] @ on_the_others
    negligible = _MIN_OWN_INFORMATION * np.diag(information)[last]
    scale = refit.estimator.cautious_scale
    # Each of those scores, as a combination of all the fit's.
    combinations = np.eye(len(gradient))[:, last] - on_the_others

    wanted: dict[int, float] = {}
    while len(wanted) < min(held, refit.residual_df - 1):
        variances = np.diag(own_information)
        of_meat = 0.0 if meat is None else np.einsum("jk,jk->k", meat @ combinations, combinations)
        cautious = np.maximum(scale * variances, of_meat)
        squares = np.divide(scores**2, cautious, out=np.zeros(held), where=variances > negligible)
        best = int(np.argmax(squares))
        p_value = candidates * float(special.chdtrc(1, squares[best]))
        if not p_value < DOUBT_LEVEL:
            break
        wanted[best] = p_value
        on_best = own_information[best] / variances[best]
        scores = scores - on_best * scores[best]
        combinations = combinations - np.outer(combinations[:, best], on_best)
        own_information = own_information - np.outer(on_best, own_information[best])
    return wanted
