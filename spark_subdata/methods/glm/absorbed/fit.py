"""``sd.glm`` for a formula with a bar."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....design.effects import effect_label
from ....errors import SubdataError, listing
from ....kernels.families.base import Family
from ....kernels.families.positive import Poisson
from ....kernels.linear.predictor import LinearPredictor
from ....kernels.sandwich import CovarianceType
from ....results.estimates import Estimates
from ....results.fits.absorbed import AbsorbedFit
from ....sources.derived import session_of
from ...common.binding import NEWTON_SCANS, Model
from ...common.doubts import flagged
from ...common.facts import fit_facts
from ...common.limits import check_keyed_width
from .covariance import check_leverages, level_counts, slope_covariance
from .effects import effects_table
from .panel import Dropped
from .plan import make_plan
from .solver import Solved, Solver

_NOT_AUDITED = "These errors take the rows to be independent, and were not audited. For repeated units, pass cluster=."


def fit_absorbed(model: Model, formula: str, cov_type: CovarianceType) -> AbsorbedFit:
    family = model.family
    if not (family.is_linear or (isinstance(family, Poisson) and family.is_canonical)):
        raise SubdataError(
            "Effects can be absorbed only by the gaussian and poisson families, with their default links. "
            "Write an effect with few levels as a term, C(column)."
        )
    # The effects hold the constant, so a categorical has its contrasts whatever the formula says.
    dataset = replace(model, formula=replace(model.formula, intercept=True)).bind(
        2 if family.is_linear else NEWTON_SCANS
    )
    design = dataset.design
    check_keyed_width(design.width, "Absorb the wide categoricals too, after the bar")
    plan = make_plan(dataset, family, list(model.effects), model.cluster, cov_type)
    check_leverages(plan, cov_type)
    solved = Solver(plan, design.width).solve()
    covariance = slope_covariance(plan, solved, cov_type, model.cluster)
    effects = effects_table(dataset.source, plan, solved)

    dropped = solved.counts.dropped
    doubts = _dropping_doubts(dropped) + _slope_doubts(solved, design.names) + solved.doubts + covariance.doubts
    facts = fit_facts(dataset, doubts)
    facts["design"] = replace(design, intercept=False)
    facts["n_rows"] -= int(dropped[1:].sum())
    facts["n_dropped"] += int(dropped[1:].sum())
    levels = dict(zip(plan.levels.effects, level_counts(plan, solved)))
    totals = solved.constants.totals
    within_squares = solved.step.within[-1, -1]
    return AbsorbedFit(
        title="Generalised linear model with absorbed effects",
        formula=formula,
        estimates=_estimates(solved, covariance.matrix, covariance.df if family.is_linear else None),
        family=family,
        cov_type="cluster" if model.cluster else cov_type.value,
        cluster_columns=list(model.cluster),
        cluster_counts=covariance.cluster_counts,
        combine="exact",
        blocks=None,
        converged=solved.converged,
        scale=covariance.scale,
        deviance=solved.deviance,
        null_deviance=_null_deviance(family, solved),
        log_likelihood=family.log_likelihood(solved.deviance, totals.likelihood_constant, totals.rows, totals.weight),
        absorbed=[effect_label(key) for key in model.effects],
        effect_columns=[list(key) for key in model.effects],
        level_counts=[levels[key] for key in model.effects],
        parameters=covariance.parameters,
        n_singletons=int(dropped[Dropped.SINGLETON]),
        n_separated=int(dropped[Dropped.SEPARATED]),
        within_r_squared=1 - solved.deviance / within_squares if family.is_linear and within_squares > 0 else math.nan,
        notes=[] if model.cluster or cov_type.is_sandwich else [_NOT_AUDITED],
        _kept_effects=effects if isinstance(effects, pa.Table) else None,
        _compute_effects=None if isinstance(effects, pa.Table) else effects,
        _spark=session_of(dataset.source),
        **facts,
    )


def _estimates(solved: Solved, cov: np.ndarray, df: int | None) -> Estimates:
    """With no intercept, about zero."""
    slopes = solved.estimate.slopes
    kept = solved.step.information.kept
    diverging = solved.diverging if solved.separated else np.zeros(len(slopes), bool)
    predictor = LinearPredictor(np.zeros(len(slopes)), np.append(0.0, slopes))
    estimates = Estimates.of(predictor, np.pad(cov, (1, 0)), np.append(False, kept | diverging), df)
    return estimates.without_errors(np.append(False, diverging))


def _null_deviance(family: Family, solved: Solved) -> float:
    """Of a constant alone."""
    if family.is_linear:
        return float(solved.step.tabulation.total_squares[-1])
    totals = solved.constants.totals
    return 2 * (solved.constants.saturated - totals.response * totals.null_intercept(family))


def _dropping_doubts(dropped: np.ndarray) -> list[str]:
    reasons = {
        Dropped.SINGLETON: "singletons, each alone in a level of some effect",
        Dropped.SEPARATED: "rows of levels whose counts are all zero",
    }
    return [
        f"Dropped {dropped[reason]:,} {text}. They say nothing of the slopes, and their levels get no effect."
        for reason, text in reasons.items()
        if dropped[reason]
    ]


def _slope_doubts(solved: Solved, names: list[str]) -> list[str]:
    is_iterated = len(solved.diverging) == len(names) and not solved.converged
    moving = flagged(names, solved.diverging) if is_iterated else []
    collinear = [name for name in flagged(names, ~solved.step.information.kept) if name not in moving]
    doubts = [f"Dropped {listing(collinear)}: collinear with the effects or with earlier terms."] if collinear else []
    what = listing(moving) if moving else "some effects"
    if solved.separated:
        doubts.append(
            f"Separation: some counts of zero are predicted perfectly along {what}, whose estimates are not finite "
            "and mean nothing. Merge or drop those."
        )
    elif not solved.converged and solved.step.projections.converged:
        doubts.append(f"The fit did not converge: {what} still moved. Do not rely on it.")
    return doubts
