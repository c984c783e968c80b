"""From the blocks' fits to the result: the vote, the estimates, the checks, and what an update will need."""

from dataclasses import dataclass, replace

import numpy as np

from ...design.encoding.terms import Design
from ...doubts import Doubt, UsageWarning
from ...engine.dataset import Dataset
from ...errors import SubdataError, listing
from ...estimation.checks import Evidence, block_doubts, flagged, run_checks
from ...estimation.facts import fit_facts
from ...estimation.ledger import Ledger
from ...estimation.model import MAX_DENSE_TERMS
from ...estimation.warm_start import WarmStart
from ...kernels.families.base import Family
from ...kernels.solvers.penalties import make_penalty
from ...results.fits.penalized import PenalizedFit
from ...results.history import History, PastRows, PenaltySettings
from .blocks import LocalFits
from .local_fit import Folds, Problem
from .refit import MAX_KEPT_MEAT_TERMS, Inference, refitted_estimates
from .selected import SelectedEstimates, shrunken_estimates
from .vote import Ballot, count_votes, false_selection_bound

_RIDGE_REFIT = Doubt(
    UsageWarning, "Ridge keeps every term, so refit=True undoes it whatever lam is. Leave out refit=, or use sd.glm."
)


@dataclass(frozen=True)
class Request:
    """The arguments of ``sd.penalized`` that are not the model's."""

    formula: str
    penalty: str
    lam: float | str
    vote: float
    refit: bool
    inference: str
    settings: PenaltySettings

    def asked(self, is_clustered: bool) -> Inference:
        return Inference.of(self.inference, self.settings.cov, self.refit, is_clustered)

    def problem(self, family: Family, design: Design, folds: Folds) -> Problem:
        settings = self.settings
        is_free = design.term_mask(settings.unpenalized) if settings.unpenalized else np.zeros(design.width + 1, bool)
        penalty = make_penalty(self.penalty, settings.gamma, settings.l1_ratio)
        return Problem(family, penalty, np.append(False, ~is_free[1:]), design.intercept, self.lam, folds)


def conclude(request: Request, ledger: Ledger, dataset: Dataset, problem: Problem, local: LocalFits) -> PenalizedFit:
    design, cluster = dataset.design, ledger.model.cluster
    fits = list(local.by_block.values())
    ballot = count_votes(fits, local.blocking)
    winners = ballot.winners(request.vote, unpenalized=~problem.penalized[1:])
    if len(winners) > MAX_DENSE_TERMS and (request.refit or len(fits) > 1):
        raise SubdataError(f"{len(winners):,} terms were selected, above the limit of {MAX_DENSE_TERMS:,}. Raise lam.")

    doubts = _vote_doubts(dataset, local, ballot)
    if request.refit:
        doubts += [_RIDGE_REFIT] if problem.penalty.l1_ratio == 0 else []
        asked = request.asked(bool(cluster))
        selected = refitted_estimates(dataset, problem, local, ballot, winners, asked, ledger.past)
    else:
        selected = shrunken_estimates(dataset, problem, local, ballot, winners)
    estimates = selected.estimates.widened(selected.columns, ballot.dropped)
    evidence = Evidence(design, estimates, selected.audit, selected.ending, selected.clusters)
    doubts = run_checks(evidence) + doubts + selected.doubts
    history: History | None = _obstacle(request, ledger, problem, local, selected)
    if history is None:
        history, lasting = _history(request, ledger, design, local, selected)
        doubts += lasting
    candidates = problem.penalized[1:] & ~ballot.dropped
    return PenalizedFit(
        title=f"Split-and-conquer {request.penalty}",
        formula=request.formula,
        estimates=estimates,
        family=problem.family,
        penalty=request.penalty,
        rule=request.lam if isinstance(request.lam, str) else "given",
        lams=np.array([fit.lam for fit in fits]),
        blocks=local.blocking.describe(len(fits)),
        vote=request.vote,
        refitted=request.refit,
        inference=request.inference,
        cov_type=selected.cov_type.label(selected.clusters is not None),
        cluster_columns=list(cluster),
        cluster_counts=selected.clusters.counts if selected.clusters else [],
        candidates=np.flatnonzero(candidates) + 1,
        notes=[*selected.notes, *ledger.notes(is_exact=not selected.cov_type.is_sandwich)],
        vote_counts=ballot.votes,
        false_selection_bound=false_selection_bound(fits, candidates, request.vote),
        path_summary=local.largest_path,
        _history=history,
        **ledger.with_earlier_rows(fit_facts(dataset, doubts)),
    )


def _vote_doubts(dataset: Dataset, local: LocalFits, ballot: Ballot) -> list[Doubt]:
    troubled = {block: fit.trouble for block, fit in local.by_block.items() if fit.trouble}
    doubts = block_doubts(dataset, local.blocking, troubled)
    if ballot.unjudged.any():
        names = listing(flagged(dataset.design.names, ballot.unjudged))
        doubts.append(
            Doubt(
                UsageWarning, f"No block can vote on {names}, being constant within each. They are kept without a vote."
            )
        )
    return doubts


def _obstacle(
    request: Request, ledger: Ledger, problem: Problem, local: LocalFits, selected: SelectedEstimates
) -> str | None:
    """Why the fit cannot be updated, if it cannot."""
    fit, *others = local.by_block.values()
    obstacles = {
        "only a Gaussian sd.penalized rests on sums alone. sd.glm of the selected terms can be updated": (
            not problem.family.is_linear
        ),
        "new rows would change every block's vote. A fit with blocks=1 can be updated": others,
        "inference='split' keeps no sums of the half that estimates": request.inference == "split",
        "its terms are too many for the Gram matrices of its folds to be kept. Use fewer folds": fit.moments is None,
        f"with a sandwich, a penalised fit of over {MAX_KEPT_MEAT_TERMS} terms keeps no sums": (
            selected.cov_type.is_sandwich and selected.past is None
        ),
    }
    return ledger.obstacle(selected.cov_type, problem.width, obstacles) or None


def _history(
    request: Request, ledger: Ledger, design: Design, local: LocalFits, selected: SelectedEstimates
) -> tuple[History, list[Doubt]]:
    """What the fit keeps, and the doubts that last from earlier batches."""
    [fit] = local.by_block.values()
    assert fit.moments
    if ledger.past is None:
        first = WarmStart(ledger.model.family, design.width, design.intercept)
        first.moments, first.totals = fit.moments, fit.totals
        ledger.admit(design, first)
    doubts = ledger.lasting_doubts(design, [selected.audit], None)
    past = selected.past or PastRows.of_least_squares(fit.moments, fit.totals, fit.predictor)
    # Once the audit has called for the sandwich, later batches keep to it.
    cov = selected.cov_type.value if selected.cov_type.is_sandwich else request.settings.cov
    return ledger.closed(past, replace(request.settings, cov=cov)), doubts
