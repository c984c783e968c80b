"""``sd.glm`` for a formula with a bar."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy import linalg

from ....design.encoding.terms import Design
from ....design.syntax.formula import effect_label
from ....doubts import Doubt, DroppedRowsWarning
from ....engine.dataset import Dataset
from ....errors import SubdataError
from ....estimation.checks import NO_CR2, USE_CR2, Evidence, run_checks
from ....estimation.covariance import CovarianceType, leverage_notes
from ....estimation.facts import fit_facts
from ....estimation.model import Model, check_keyed_width
from ....estimation.newton import Ending
from ....estimation.plan import NEWTON_SCANS
from ....estimation.skew import arm_skewness, can_be_skewed
from ....kernels.families.positive import Poisson
from ....kernels.linear.cholesky import Cholesky
from ....results.fits.absorbed import AbsorbedFit
from ....sources.derived import session_of
from ..stages import TITLE, Stages
from .audit import audit_absorbed
from .covariance import Covariance, check_leverages, level_counts, null_deviance
from .effects import effects_table
from .layout import Layout, lay_out
from .panel import Dropped, Estimate
from .scoring import Scoring
from .solver import PanelSolver, Solved


def fit_absorbed(model: Model, formula: str, cov_type: CovarianceType, seed: int) -> AbsorbedFit:
    family = model.family
    if not (family.is_linear or (isinstance(family, Poisson) and family.is_canonical)):
        raise SubdataError(
            "Effects can be absorbed only by the gaussian, poisson and quasipoisson families, with their default "
            "links. For a 0/1 response, fit the linear model. Write an effect as a term, C(column), only if its levels "
            "have many rows each."
        )
    dataset = model.dataset()
    dataset.expecting(2 if family.is_linear else NEWTON_SCANS).freeze()
    design = dataset.design
    check_keyed_width(design.width, "Absorb the wide categoricals too, after the bar")
    layout = lay_out(dataset, family, list(model.effects), model.cluster, cov_type, seed)
    check_leverages(layout, cov_type)
    solved = PanelSolver(layout, design).solve()
    stages = None
    if model.formula.sections:
        stages, solved = _two_stage(model, design, solved)
        design = stages.design
    scoring = Scoring(layout.sieve, solved.estimate, solved.regression.projections.values, stages)
    effects = effects_table(dataset.source, layout, solved)
    solved = _second_stage(stages, solved) if stages else solved
    covariance = Covariance(layout, solved, design, cov_type, model.cluster, scoring)
    estimates, clusters, deviance = covariance.estimates, covariance.clusters, covariance.deviance

    dropped = solved.counts.dropped
    evidence = _evidence(dataset.use_design(design), layout, solved, covariance)
    doubts = _dropping_doubts(dropped) + run_checks(evidence) + solved.doubts
    instruments = None
    if stages:
        sandwich = clusters or covariance.meat
        instruments = stages.diagnostics(
            covariance.estimator, sandwich.side if sandwich else None, estimates.plain_coef()
        )
        doubts += stages.doubts(instruments)
    facts = fit_facts(dataset, doubts)
    facts["design"] = replace(design, intercept=False)
    facts["n_rows"] -= int(dropped[1:].sum())
    facts["n_dropped"] += int(dropped[1:].sum())
    levels = dict(zip(layout.levels.effects, level_counts(layout, solved)))
    totals = solved.constants.totals
    parameters = covariance.parameters
    pearson = covariance.estimator.pearson
    scale = pearson / (totals.rows - parameters) if totals.rows > parameters else math.nan
    within_squares = solved.regression.within[-1, -1]
    log_likelihood = family.log_likelihood(deviance, totals.likelihood_constant, totals.rows, totals.weight)
    return AbsorbedFit(
        title=f"{TITLE if stages else 'Generalised linear model'} with absorbed effects",
        formula=formula,
        estimates=estimates,
        family=family,
        cov_type=cov_type.label(bool(model.cluster)),
        cluster_columns=list(model.cluster),
        cluster_counts=clusters.counts if clusters else [],
        combine="exact",
        blocks=None,
        converged=solved.ending.converged and solved.regression.projections.converged,
        scale=scale if family.has_free_scale else 1.0,
        deviance=deviance,
        null_deviance=null_deviance(family, solved),
        log_likelihood=math.nan if stages else log_likelihood,
        _instruments=instruments,
        absorbed=[effect_label(key) for key in model.effects],
        effect_columns=[list(key) for key in model.effects],
        level_counts=[levels[key] for key in model.effects],
        parameters=parameters,
        n_singletons=int(dropped[Dropped.SINGLETON]),
        n_separated=int(dropped[Dropped.SEPARATED] + dropped[Dropped.PREDICTED]),
        within_r_squared=1 - deviance / within_squares if family.is_linear and within_squares > 0 else math.nan,
        notes=_notes(design, layout, solved, covariance) + evidence.notes,
        _kept_effects=effects if isinstance(effects, pa.Table) else None,
        _compute_effects=None if isinstance(effects, pa.Table) else effects,
        _history="new rows change every absorbed effect, and with them the earlier rows' sums",
        _spark=session_of(dataset.source),
        **facts,
    )


def _two_stage(model: Model, design: Design, solved: Solved) -> tuple[Stages, Solved]:
    """The stages, and the solution on all columns that has their slopes, with zeros for the instruments."""
    regression = solved.regression
    kept, floor = np.append(False, regression.information.kept), np.append(0.0, regression.floor)
    stages = Stages(model.formula, design, np.pad(regression.within, (1, 0)), kept, floor)
    slopes = np.pad(stages.coef[1:], (0, design.width - stages.design.width))
    estimate = Estimate(slopes, regression.projections.values @ np.append(-slopes, 1.0))
    return stages, replace(solved, estimate=estimate, reported=estimate, deviance=stages.rss)


def _second_stage(stages: Stages, solved: Solved) -> Solved:
    """The solution as that of the second stage's columns alone."""
    gram = stages.gram[1:, 1:]
    within = linalg.block_diag(gram, solved.regression.within[-1, -1])
    regression = replace(solved.regression, within=within, information=Cholesky(gram, stages.information.kept[1:]))
    estimate = solved.estimate._replace(slopes=stages.coef[1:])
    ending = Ending.exact(len(stages.coef))
    return replace(solved, regression=regression, estimate=estimate, reported=estimate, ending=ending)


def _evidence(dataset: Dataset, layout: Layout, solved: Solved, covariance: Covariance) -> Evidence:
    design, estimator, clusters = dataset.design, covariance.estimator, covariance.clusters
    audit = independence = skewness = None
    if clusters is None:
        audit, independence = audit_absorbed(layout, solved, covariance, design, dataset.tally.rows)
    sandwich = clusters or covariance.meat
    has_instruments = covariance.scoring.stages is not None
    if sandwich and not has_instruments and can_be_skewed(layout.sieve.family, estimator.dispersion):
        totals = solved.first.column_totals(layout.origin)
        skewness = arm_skewness(design, totals, estimator.observations, sandwich.powers)
    found = (design, covariance.estimates, audit, solved.ending, clusters)
    remedy = NO_CR2 if has_instruments else USE_CR2
    return Evidence(*found, has_effects=True, independence=independence, skewness=skewness, few_clusters_remedy=remedy)


def _notes(design: Design, layout: Layout, solved: Solved, covariance: Covariance) -> list[str]:
    notes = leverage_notes(covariance.meat.high_leverage_rows if covariance.meat else 0)
    labels = list(map(effect_label, layout.levels.effects))
    for pair in solved.sets.split:
        notes.append(
            f"The levels of {labels[pair.first]!r} and {labels[pair.second]!r} fall into {pair.size:,} sets that "
            "no row connects. Effects can be compared, and predictions made, only within a set."
        )
    if len(labels) > 1 and solved.first.coupling is None:
        notes.append("The effects have too many links to check, so their levels are taken to be connected.")
    if centres := dict.fromkeys(f"{part.label} = {part.centre:.17g}" for part in design.parts if part.centre):
        notes.append(f"The effects are those at {', '.join(centres)}, and not at zero.")
    return notes


def _dropping_doubts(dropped: np.ndarray) -> list[Doubt]:
    no_effect = "They say nothing of the slopes, and their levels get no effect."
    reasons = {
        Dropped.SINGLETON: f"singletons, each alone in a level of some effect. {no_effect}",
        Dropped.SEPARATED: f"rows of levels whose counts are all zero. {no_effect}",
        Dropped.PREDICTED: "rows whose count of zero is predicted perfectly. They say nothing of the finite slopes.",
    }
    return [
        Doubt(DroppedRowsWarning, f"Dropped {dropped[reason]:,} {text}")
        for reason, text in reasons.items()
        if dropped[reason]
    ]
