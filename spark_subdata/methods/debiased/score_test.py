"""The distributed decorrelated score test (Battey, Fan, Liu, Lu and Zhu 2018, section 3.2)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.encoder import Rows
from ...engine.blocks.blocking import plan_blocks
from ...engine.blocks.run import Step, fit_blocks
from ...engine.progress import reported
from ...errors import SubdataError, check_integer, check_number
from ...kernels.inverse.nodewise import dantzig
from ...results.fits.regression import term_mask
from ...results.fits.score_test import ScoreTest
from ..common.doubts import run_facts
from ..common.likelihood import bind_model
from .pilot import Pilot, PilotReport, PilotSettings, block_count_doubts, dispersion, misled, spoken, start_pilot


@dataclass
class LocalScore:
    """Sums over one block, in the data's units."""

    report: PilotReport
    score: float
    weights: np.ndarray  # The term is 1 and the others are -w.
    curvature: np.ndarray  # The term's column of the Hessian.


def score_pilot(pilot: Pilot, node: int, value: float) -> LocalScore:
    columns, length = pilot.columns, pilot.length
    weights = -dantzig(columns, node, pilot.lam_node)
    if pilot.settings.kind == "refit":
        others = np.setdiff1d(np.union1d(np.flatnonzero(weights), pilot.support), [node]).astype(np.int64)
        weights[others] = -np.linalg.lstsq(columns[others].T, columns[node], rcond=None)[0]
    weights[node] = 1.0
    used = np.flatnonzero(weights)
    # The score with the term at its hypothesised value and the others at the pilot (3.18).
    loss, term = pilot.loss, columns[node] * length[node] / pilot.root
    found = loss.family.derivatives(loss.y, pilot.eta + (value - pilot.coef[node]) * term)
    score = length[node] * (weights[used] @ columns[used]) @ (found.score * loss.weight / pilot.root)
    in_units = np.divide(weights * length[node], length, out=np.zeros(len(length)), where=pilot.usable)
    return LocalScore(pilot.report, float(score), in_units, columns @ columns[node] * length * length[node])


def _score_block(settings: PilotSettings, intercept: bool, node: int, value: float, block: int, rows: Rows) -> Any:
    pilot = start_pilot(settings, rows, intercept)
    return pilot and score_pilot(pilot, node, value), None


def combine_scores(settings: PilotSettings, local: list[LocalScore], node: int) -> float:
    """The summed score (3.19) over the root of the combined information. NaN if no block can see the term."""
    reports = [each.report for each in local]
    unfit = misled(reports, len(local[0].weights))[:, node]
    local = [each for each, is_unfit in zip(local, unfit) if each.weights[node] and not is_unfit]
    if not local:
        return math.nan
    if settings.kind == "refit":  # Each block's own w is a projection, so this is its score's exact variance.
        information = sum(each.weights @ each.curvature for each in local)
    else:
        mean = np.average([each.weights for each in local], axis=0, weights=[each.report.totals.rows for each in local])
        information = mean @ sum(each.curvature for each in local)
    if information <= 1e-9 * sum(each.curvature[node] for each in local):
        return math.nan
    return sum(each.score for each in local) / math.sqrt(dispersion(settings, reports) * information)


@reported
def score_test(
    data: Any,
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
    settings, value = PilotSettings.of(family, pilot, lam, lam_node), check_number("value", value)
    dataset = bind_model(data, formula, settings.family, weights, offset, blocks, by, missing)
    nodes = np.flatnonzero(term_mask(dataset.design, term))
    if len(nodes) != 1 or nodes[0] == 0:
        raise SubdataError(f"term={term!r} must name one slope. Test several together with sd.debiased.")
    blocking = plan_blocks(dataset, blocks, by, check_integer("seed", seed, 0))
    local_step = functools.partial(_score_block, settings, dataset.design.intercept, int(nodes[0]), value)
    found, _ = fit_blocks(dataset, blocking, Step(local_step, 24 * len(dataset.design.names) + 1_000))
    heard, doubts = spoken(dataset, blocking, found)
    statistic = combine_scores(settings, list(heard.values()), int(nodes[0]))
    if math.isnan(statistic):
        raise SubdataError(f"{term!r} is constant or collinear with other terms in every block. Test another term.")
    doubts += block_count_doubts(settings, [each.report for each in heard.values()])[1]
    facts = run_facts(dataset, doubts)
    return ScoreTest(
        title="Decorrelated score test",
        formula=formula,
        term=dataset.design.names[nodes[0] - 1],
        value=value,
        statistic=float(statistic),
        blocks=blocking.describe(len(found)),
        **{name: facts[name] for name in ("n_rows", "n_dropped", "passes", "warnings")},
    )
