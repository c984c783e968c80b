"""``sd.score_test``."""

import functools
import math
from dataclasses import replace

import numpy as np

from ...engine.blocks.blocking import check_block_arguments
from ...engine.blocks.run import LocalStep, fit_blocks
from ...engine.progress import reported
from ...errors import SubdataError, check_integer, check_number
from ...estimation.clusters import refuses_clusters
from ...estimation.facts import run_facts
from ...estimation.model import parse_model
from ...results.fits.score_test import ScoreTest
from ...sources.routes import Data
from . import tall
from .pilot_fit import PilotSettings
from .reports import bias_doubts, estimate_sparsity, pilot_doubts, projection_notes, usable_blocks
from .scores import LocalScore, combine_scores, score_block, score_tall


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
