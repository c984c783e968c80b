"""``sd.glm`` for a formula with a bar."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....design.syntax.formula import effect_label
from ....errors import SubdataError
from ....estimation.audit import Audit
from ....estimation.checks import Evidence, run_checks
from ....estimation.covariance import CovarianceType
from ....estimation.facts import fit_facts
from ....estimation.model import Model, check_keyed_width
from ....estimation.plan import NEWTON_SCANS
from ....kernels.families.base import Family
from ....kernels.families.positive import Poisson
from ....results.fits.absorbed import AbsorbedFit
from ....sources.derived import session_of
from .covariance import check_leverages, count_parameters, level_counts, slope_estimates
from .effects import effects_table
from .layout import lay_out
from .panel import Dropped
from .solver import PanelSolver, Solved

_NOT_AUDITED = "These errors take the rows to be independent, and were not audited. For repeated units, pass cluster=."


def fit_absorbed(model: Model, formula: str, cov_type: CovarianceType) -> AbsorbedFit:
    family = model.family
    if not (family.is_linear or (isinstance(family, Poisson) and family.is_canonical)):
        raise SubdataError(
            "Effects can be absorbed only by the gaussian and poisson families, with their default links. "
            "Write an effect with few levels as a term, C(column)."
        )
    # The effects hold the constant, so a categorical has its contrasts whatever the formula says.
    dataset = replace(model, formula=replace(model.formula, intercept=True)).dataset()
    dataset.expecting(2 if family.is_linear else NEWTON_SCANS).freeze()
    design = dataset.design
    check_keyed_width(design.width, "Absorb the wide categoricals too, after the bar")
    layout = lay_out(dataset, family, list(model.effects), model.cluster, cov_type)
    check_leverages(layout, cov_type)
    solved = PanelSolver(layout, design.width).solve()
    estimates, clusters = slope_estimates(layout, solved, cov_type, model.cluster)
    effects = effects_table(dataset.source, layout, solved)

    dropped = solved.counts.dropped
    audit = None if model.cluster or cov_type.is_sandwich else Audit(abstention="absorbed fits keep no sample of rows")
    evidence = Evidence(design, estimates, audit, solved.ending, clusters, has_effects=True)
    doubts = _dropping_doubts(dropped) + run_checks(evidence) + solved.doubts
    facts = fit_facts(dataset, doubts)
    facts["design"] = replace(design, intercept=False)
    facts["n_rows"] -= int(dropped[1:].sum())
    facts["n_dropped"] += int(dropped[1:].sum())
    levels = dict(zip(layout.levels.effects, level_counts(layout, solved)))
    totals = solved.constants.totals
    parameters = count_parameters(layout, solved)
    scale = solved.deviance / (totals.rows - parameters) if totals.rows > parameters else math.nan
    within_squares = solved.regression.within[-1, -1]
    return AbsorbedFit(
        title="Generalised linear model with absorbed effects",
        formula=formula,
        estimates=estimates,
        family=family,
        cov_type="cluster" if model.cluster else cov_type.value,
        cluster_columns=list(model.cluster),
        cluster_counts=clusters.counts if clusters else [],
        combine="exact",
        blocks=None,
        converged=solved.ending.converged and solved.regression.projections.converged,
        scale=scale if family.is_linear else 1.0,
        deviance=solved.deviance,
        null_deviance=_null_deviance(family, solved),
        log_likelihood=family.log_likelihood(solved.deviance, totals.likelihood_constant, totals.rows, totals.weight),
        absorbed=[effect_label(key) for key in model.effects],
        effect_columns=[list(key) for key in model.effects],
        level_counts=[levels[key] for key in model.effects],
        parameters=parameters,
        n_singletons=int(dropped[Dropped.SINGLETON]),
        n_separated=int(dropped[Dropped.SEPARATED]),
        within_r_squared=1 - solved.deviance / within_squares if family.is_linear and within_squares > 0 else math.nan,
        notes=[_NOT_AUDITED] if audit else [],
        _kept_effects=effects if isinstance(effects, pa.Table) else None,
        _compute_effects=None if isinstance(effects, pa.Table) else effects,
        _spark=session_of(dataset.source),
        **facts,
    )


def _null_deviance(family: Family, solved: Solved) -> float:
    """The deviance of a constant alone."""
    if family.is_linear:
        return float(solved.regression.tabulation.total_squares[-1])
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
