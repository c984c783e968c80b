"""What either way of fitting finds, and the checked result that is made of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...design.encoding.rows import Rows
from ...doubts import Doubt, UsageWarning
from ...engine.dataset import Dataset
from ...estimation.audit import audit_fit, audit_units
from ...estimation.checks import NO_CR2, USE_CR2, Evidence, run_checks
from ...estimation.clusters import Clusters
from ...estimation.covariance import Estimator, leverage_notes
from ...estimation.facts import fit_facts
from ...estimation.ledger import Ledger
from ...estimation.newton import Ending
from ...kernels.families.base import Family
from ...kernels.families.binomial import Binomial
from ...results.estimates import Estimates
from ...results.fits.glm import GlmFit
from ...results.history import PastRows
from ...results.instruments import Instruments
from .stages import TITLE


@dataclass
class GlmOutcome:
    dataset: Dataset
    family: Family
    estimates: Estimates
    estimator: Estimator
    converged: bool
    high_leverage_rows: int
    sample: Rows | None  # For the audits.
    weight: float
    under_model: Estimates | None = None  # With the model's covariance, where the sample is audited.
    doubts: list[Doubt] = field(default_factory=list)
    blocks: str | None = None  # Of a combination.
    # What an update needs, or else why there can be none.
    past: PastRows | None = None
    obstacle: str = "combine= keeps no sums. The exact fit can be updated"
    # Only the exact fit has these.
    ending: Ending | None = None
    clusters: Clusters | None = None
    skewness: np.ndarray | None = None  # Of each slope, under a sandwich.
    cells: Dataset | None = None  # What its passes read: the table, or its grouped rows.
    deviance: float = math.nan
    null_deviance: float = math.nan
    log_likelihood: float = math.nan
    dispersion_error: float = math.nan
    instruments: Instruments | None = None


def glm_result(ledger: Ledger, formula: str, outcome: GlmOutcome, combine: str = "exact") -> GlmFit:
    model, dataset, estimator = ledger.model, outcome.dataset, outcome.estimator
    evidence = _evidence(outcome)
    doubts = run_checks(evidence) + outcome.doubts
    if outcome.past or ledger.history:
        doubts += ledger.lasting_doubts(dataset.design, [evidence.audit, evidence.independence], outcome.ending)
    if model.by is not None and combine == "exact":
        doubts.append(
            Doubt(
                UsageWarning,
                f"by={model.by!r} only splits the work, so this is one pooled fit and not one per group. Leave out "
                "by=, or use sd.glm_by for a fit per group.",
            )
        )
    notes = leverage_notes(outcome.high_leverage_rows) + evidence.notes
    if model.frequency is not None:
        notes.append(f"The rows stand for {estimator.observations:,} observations.")
    notes += ledger.notes(is_exact=model.family.is_linear and not estimator.kind.is_sandwich)
    return GlmFit(
        title=TITLE if outcome.instruments else "Generalised linear model",
        formula=formula,
        estimates=outcome.estimates,
        family=outcome.family,
        cov_type=estimator.kind.label(bool(model.cluster)),
        cluster_columns=list(model.cluster),
        cluster_counts=outcome.clusters.counts if outcome.clusters else [],
        combine=combine,
        blocks=outcome.blocks,
        converged=outcome.converged,
        scale=estimator.scale,
        deviance=outcome.deviance,
        null_deviance=outcome.null_deviance,
        log_likelihood=outcome.log_likelihood,
        dispersion_error=outcome.dispersion_error,
        estimated_dispersion=outcome.family is not model.family,
        _instruments=outcome.instruments,
        notes=notes,
        _history=ledger.closed(outcome.past) if outcome.past else outcome.obstacle,
        **ledger.with_earlier_rows(fit_facts(dataset, doubts, outcome.cells)),
    )


def _evidence(outcome: GlmOutcome) -> Evidence:
    family, design, estimator = outcome.family, outcome.dataset.design, outcome.estimator
    audit = independence = None
    if outcome.under_model:
        fitted = (family, outcome.under_model, estimator.scale, outcome.sample, outcome.dataset.tally.rows)
        independence = audit_units(*fitted, design, estimator.observations)
        if not estimator.kind.is_sandwich:
            audit = audit_fit(*fitted, design.names, takes_frequencies=True)
    return Evidence(
        design,
        outcome.estimates,
        audit,
        outcome.ending,
        outcome.clusters,
        independence=independence,
        skewness=outcome.skewness,
        few_clusters_remedy=NO_CR2 if outcome.instruments else USE_CR2,
        trials=outcome.weight if isinstance(family, Binomial) else None,
    )
