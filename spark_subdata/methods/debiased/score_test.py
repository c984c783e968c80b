"""``sd.score_test``: each block's decorrelated score, and their combination (section 3.2)."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.blocks.blocking import check_block_arguments
from ...engine.blocks.run import RESULT_OVERHEAD_BYTES, LocalStep, fit_blocks
from ...engine.blocks.tasks import LocalOutput
from ...engine.progress import reported
from ...errors import SubdataError, check_integer, check_number
from ...estimation.clusters import refuses_clusters
from ...estimation.facts import run_facts
from ...estimation.model import parse_model
from ...kernels.inverse.dantzig import dantzig
from ...results.fits.score_test import ScoreTest
from ...sources.routes import Data
from . import tall
from .pilot import Pilot, PilotReport, start_pilot
from .pilot_fit import PilotSettings
from .reports import (
    bias_doubts,
    cautious_scale,
    confounded_terms,
    estimate_sparsity,
    pilot_doubts,
    projection_notes,
    usable_blocks,
)
from .tall import TallBlock

# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-9


@reported
@refuses_clusters
def score_test(
    data: Data,
    formula: str,
    *,
    term: str,
    value: float = 0.0,
    family: str = "gaussian",
    pilot: str = "refit",
    lam: float | None = None,
    lam_node: float | None = None,
    blocks: int | str | None = None,
    by: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> ScoreTest:
    """Test that one term of a sparse model equals ``value``.

    The statistic is standard normal if it does, and positive where the data favour a larger value.
    ``lam_node`` is the Dantzig selector's bound. The other arguments are those of ``debiased``.
    """
    settings = PilotSettings.of(family, pilot, lam, lam_node)
    value = check_number("value", value)
    check_block_arguments(blocks, by)
    seed = check_integer("seed", seed, 0)
    model = parse_model(data, formula, settings.family, weights=weights, offset=offset, by=by, missing=missing)
    passes = tall.bind(model, settings, blocks)
    dataset = passes.dataset
    design = dataset.design
    nodes = np.flatnonzero(design.term_mask(term))
    if len(nodes) != 1 or nodes[0] == 0:
        raise SubdataError(f"term={term!r} must name one slope. Test several together with sd.debiased.")
    node = int(nodes[0])
    blocking, tall_blocks = tall.plan(passes, settings, blocks, by, seed, LocalScore.nbytes(design.width))

    settings = replace(settings, blocks=blocking.planned(dataset))
    if tall_blocks:
        by_block = {block: score_tall(each, node, value) for block, each in tall_blocks.items()}
    else:
        local_step = functools.partial(score_block, settings, design.intercept, node, value)
        by_block = fit_blocks(dataset, blocking, LocalStep(local_step, LocalScore.nbytes(design.width))).by_block
    local: list[LocalScore] = usable_blocks(by_block)
    statistic = combine_scores(settings, local, node)
    if math.isnan(statistic):
        raise SubdataError(f"{term!r} is constant or collinear with other terms in every block. Test another term.")
    reports = [each.report for each in local]
    doubts = pilot_doubts(dataset, blocking, by_block)
    doubts += bias_doubts(settings, reports, estimate_sparsity(settings, reports))
    return ScoreTest(
        title="Decorrelated score test",
        formula=formula,
        term=design.names[node - 1],
        value=value,
        statistic=float(statistic),
        blocks=blocking.describe(len(by_block)),
        notes=projection_notes(by_block, reports),
        **run_facts(dataset, doubts),
    )


@dataclass
class LocalScore:
    """Sums over one block, in the data's units."""

    report: PilotReport
    score: float
    sandwich: float  # The score's variance, from the residuals.
    weights: np.ndarray  # The term is 1 and the others are -w.
    curvature: np.ndarray  # The term's column of the Hessian.

    @staticmethod
    def nbytes(terms: int) -> int:
        """A pilot's score, a weight and a curvature for each term."""
        return 3 * 8 * terms + RESULT_OVERHEAD_BYTES


def score_block(
    settings: PilotSettings, intercept: bool, node: int, value: float, block: int, rows: Rows
) -> LocalOutput:
    """The local step."""
    pilot = start_pilot(settings, rows, intercept)
    return LocalOutput(None if pilot is None else score_pilot(pilot, node, value))


def score_pilot(pilot: Pilot, node: int, value: float) -> LocalScore:
    """The score with the term at its hypothesised value and the others at the pilot (3.18)."""
    columns = pilot.columns
    lengths = pilot.lengths
    weights = _decorrelating_weights(pilot, node)
    used = np.flatnonzero(weights)
    direction = weights[used] @ columns[used]
    # After a refit the other terms follow the tested one, as they would in a fit under the hypothesis.
    along = direction if pilot.settings.refits else columns[node]
    influence = lengths[node] * direction * pilot.residual
    return LocalScore(
        report=pilot.report,
        score=float(lengths[node] * direction @ pilot.residual_with(node, value, along)),
        sandwich=float(influence @ influence) * pilot.n / pilot.report.df,
        weights=np.divide(weights * lengths[node], lengths, out=np.zeros(len(lengths)), where=pilot.usable),
        curvature=columns @ columns[node] * lengths * lengths[node],
    )


def score_tall(tall: TallBlock, node: int, value: float) -> LocalScore:
    """What ``score_pilot`` would find."""
    variance = tall.inverse[node, node] or math.inf
    weights = tall.inverse[node] / variance
    return LocalScore(
        report=tall.report,
        score=float((tall.coef[node] - value) / variance),
        sandwich=float(weights @ tall.meat @ weights),
        weights=weights,
        curvature=tall.information[node],
    )


def _decorrelating_weights(pilot: Pilot, node: int) -> np.ndarray:
    columns = pilot.columns
    if pilot.inverse is not None:
        weights = pilot.inverse[node] / (pilot.inverse[node, node] or 1.0)
    else:
        weights = -dantzig(columns, node, pilot.lam_node)
        if pilot.settings.refits:
            others = np.setdiff1d(np.union1d(np.flatnonzero(weights), pilot.support), [node]).astype(np.int64)
            weights[others] = -np.linalg.lstsq(columns[others].T, columns[node], rcond=None)[0]
    weights[node] = 1.0
    return weights


def combine_scores(settings: PilotSettings, local: list[LocalScore], node: int) -> float:
    """The summed score (3.19) over the larger of its two standard errors. NaN if no block can see the term."""
    reports = [each.report for each in local]
    confounded = confounded_terms(reports)[:, node]
    local = [each for each, is_confounded in zip(local, confounded) if each.weights[node] and not is_confounded]
    if not local:
        return math.nan
    if settings.refits:  # Each block's own w is a projection, so this is its score's exact variance.
        information = sum(each.weights @ each.curvature for each in local)
    else:
        sizes = [each.report.totals.rows for each in local]
        mean_weights = np.average([each.weights for each in local], axis=0, weights=sizes)
        information = mean_weights @ sum(each.curvature for each in local)
    if information <= _MIN_OWN_INFORMATION * sum(each.curvature[node] for each in local):
        return math.nan
    variance = max(cautious_scale(settings, reports) * information, sum(each.sandwich for each in local))
    return sum(each.score for each in local) / math.sqrt(variance)
