"""``sd.penalized``."""

from collections.abc import Sequence

import numpy as np

from ...design.encoding.encoder import Half
from ...design.encoding.terms import Design
from ...engine.blocks.blocking import check_block_arguments
from ...engine.dataset import Dataset
from ...engine.progress import reported
from ...errors import SubdataError, check_choice, check_integer, check_number, listing
from ...estimation.checks import Evidence, block_doubts, flagged, run_checks
from ...estimation.clusters import check_clustered_cov
from ...estimation.covariance import CovarianceType
from ...estimation.facts import fit_facts
from ...estimation.model import MAX_DENSE_TERMS, parse_model
from ...estimation.passes import OverDataset
from ...kernels.families.catalogue import SPARSE_FAMILIES, make_family
from ...kernels.solvers.penalties import make_penalty
from ...kernels.solvers.tuning import CROSS_VALIDATION_RULES, RULES
from ...results.fits.penalized import PenalizedFit
from ...sources.routes import Data
from .blocks import LocalFits, bind, fit_locally
from .local_fit import Folds, Problem
from .refit import Inference, refitted_estimates
from .selected import shrunken_estimates
from .vote import Ballot, count_votes, false_selection_bound

_MAX_FOLDS = 100

_RIDGE_REFIT = "Ridge keeps every term, so refit=True undoes it whatever lam is. Leave out refit=, or use sd.glm."


@reported
def penalized(
    data: Data,
    formula: str,
    *,
    family: str = "gaussian",
    penalty: str = "lasso",
    lam: float | str = "cv",
    gamma: float | None = None,
    l1_ratio: float | None = None,
    unpenalized: str | Sequence[str] = (),
    blocks: int | str | None = None,
    by: str | None = None,
    vote: float = 0.5,
    refit: bool | None = None,
    inference: str = "adjusted",
    cov: str | None = None,
    cluster: str | Sequence[str] | None = None,
    folds: int = 10,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> PenalizedFit:
    """Select terms by a vote among penalised fits of the blocks, and estimate them.

    Each block minimises its mean negative log-likelihood (RSS / 2n for "gaussian") plus the penalty on
    its standardised columns. ``blocks=1`` is the penalised fit of all rows.

    Args:
        family: "gaussian", "binomial" or "poisson".
        penalty: "lasso", "elasticnet" (``l1_ratio``, by default 0.5), "ridge", "scad" (``gamma``, by
            default 3.7) or "mcp" (3).
        lam: A number, or how each block chooses its own: "cv", "cv1se" or "bic".
        unpenalized: Terms that are always in the model.
        blocks, by: A number of random blocks, "stored", or a column whose values make the blocks.
        vote: A term is selected if more than this share of the blocks chose it (equation 4).
        refit: Refit the selected terms without penalty, which is the default except for ridge. Otherwise
            combine the shrunken fits (equation 6), with no standard errors.
        inference: For a refit. "adjusted" widens the p-values and intervals to allow for the selection.
            "split" selects on half of the rows and estimates on the rest. "assumed" ignores the selection.
        cov: As for ``glm``. By default "model", or "hc1" if the audit finds that they differ.
        cluster: A column whose rows may be related in any way. Folds, blocks and halves then hold whole clusters.
        weights, offset, missing: As for ``glm``.
    """
    check_choice("family", family, SPARSE_FAMILIES)
    distribution = make_family(family)
    penalty_function = make_penalty(penalty, gamma, l1_ratio)
    lam = _checked_lambda(lam)
    vote = check_number("vote", vote, 0, 1, "[)")
    seed = check_integer("seed", seed, 0)
    row_folds = Folds(_fold_count(folds, lam), seed)
    check_block_arguments(blocks, by, keeps_clusters=cluster is not None)
    is_ridge = penalty_function.l1_ratio == 0
    refit = not is_ridge if refit is None else refit
    asked = Inference.of(inference, cov, refit, is_clustered=cluster is not None)
    audits = refit and asked.audits and not asked.splits
    model = parse_model(
        data,
        formula,
        distribution,
        weights=weights,
        offset=offset,
        by=by,
        missing=missing,
        cluster=cluster,
        splits=True,
    )
    check_clustered_cov(asked.cov_type or CovarianceType.MODEL, model.cluster)
    passes = (
        OverDataset(model.dataset().expecting(2).freeze()) if asked.splits else bind(model, row_folds, blocks, audits)
    )
    dataset = passes.dataset
    design = dataset.design
    is_penalized = _penalized_mask(design, unpenalized)
    problem = Problem(distribution, penalty_function, is_penalized, design.intercept, lam, row_folds)

    if asked.splits:
        dataset.use_half(Half(is_first=True, seed=seed))
    local = fit_locally(passes, problem, blocks, by, audits, refit)
    fits = list(local.by_block.values())
    ballot = count_votes(fits, local.blocking)
    winners = ballot.winners(vote, unpenalized=~is_penalized[1:])
    if len(winners) > MAX_DENSE_TERMS and (refit or len(fits) > 1):
        raise SubdataError(f"{len(winners):,} terms were selected, above the limit of {MAX_DENSE_TERMS:,}. Raise lam.")

    doubts = _vote_doubts(dataset, local, ballot)
    if refit:
        doubts += [_RIDGE_REFIT] if is_ridge else []
        selected = refitted_estimates(dataset, problem, local, ballot, winners, asked)
    else:
        selected = shrunken_estimates(dataset, problem, local, ballot, winners)
    estimates = selected.estimates.widened(selected.columns, ballot.dropped)
    evidence = Evidence(design, estimates, selected.audit, selected.ending, selected.clusters)
    doubts = run_checks(evidence) + doubts + selected.doubts
    return PenalizedFit(
        title=f"Split-and-conquer {penalty}",
        formula=formula,
        estimates=estimates,
        family=distribution,
        penalty=penalty,
        rule=lam if isinstance(lam, str) else "given",
        lams=np.array([fit.lam for fit in fits]),
        blocks=local.blocking.describe(len(fits)),
        vote=vote,
        refitted=refit,
        inference=inference,
        cov_type=selected.cov_type.label(selected.clusters is not None),
        cluster_columns=list(model.cluster),
        cluster_counts=selected.clusters.counts if selected.clusters else [],
        candidates=np.flatnonzero(is_penalized[1:] & ~ballot.dropped) + 1,
        notes=list(selected.notes),
        vote_counts=ballot.votes,
        false_selection_bound=false_selection_bound(fits, is_penalized[1:] & ~ballot.dropped, vote),
        path_summary=local.largest_path,
        **fit_facts(dataset, doubts),
    )


def _checked_lambda(lam: float | str) -> float | str:
    if not isinstance(lam, str):
        return check_number("lam", lam, 0, ends="[)")
    check_choice("lam", lam, RULES)
    return lam


def _fold_count(folds: int, lam: float | str) -> int:
    """The number of folds, which is one where there is no cross-validation."""
    folds = check_integer("folds", folds, 2)
    check_number("folds", folds, 2, _MAX_FOLDS, "[]")
    return folds if lam in CROSS_VALIDATION_RULES else 1


def _penalized_mask(design: Design, unpenalized: str | Sequence[str]) -> np.ndarray:
    is_penalized = ~design.term_mask(unpenalized) if len(unpenalized) else np.ones(design.width + 1, bool)
    is_penalized[0] = False
    return is_penalized


def _vote_doubts(dataset: Dataset, local: LocalFits, ballot: Ballot) -> list[str]:
    troubled = {block: fit.trouble for block, fit in local.by_block.items() if fit.trouble}
    doubts = block_doubts(dataset, local.blocking, troubled)
    if ballot.unjudged.any():
        names = listing(flagged(dataset.design.names, ballot.unjudged))
        doubts.append(f"No block can vote on {names}, being constant within each. They are kept without a vote.")
    return doubts
