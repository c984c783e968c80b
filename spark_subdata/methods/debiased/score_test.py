"""``sd.score_test``: each block's decorrelated score, and their combination (section 3.2)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...design.encoding.rows import Rows
from ...engine.blocks.run import RESULT_OVERHEAD_BYTES, LocalStep, fit_blocks
from ...engine.blocks.tasks import LocalOutput
from ...engine.progress import reported
from ...errors import SubdataError, check_integer, check_number
from ...estimation.facts import run_facts
from ...estimation.model import parse_split_model
from ...kernels.inverse.dantzig import dantzig
from ...results.fits.score_test import ScoreTest
from ...sources.routes import Data
from . import tall
from .noise import Errors, Line
from .pilot import Pilot, PilotReport, start_pilot
from .pilot_fit import PilotSettings
from .reports import (
    bias_doubts,
    cluster_counts,
    confounded_terms,
    estimate_sparsity,
    floor_scale,
    pilot_doubts,
    projection_notes,
    unseen_reason,
    usable_blocks,
)
from .tall import TallBlock

# A term with less of its information left by the others is collinear with them.
_MIN_OWN_INFORMATION = 1e-9


@reported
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
    cluster: str | Sequence[str] | None = None,
    blocks: int | str | None = None,
    by: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    seed: int = 0,
    missing: str = "drop",
) -> ScoreTest:
    """Test one term of a sparse model, by the decorrelated score test of Battey and others.

    Args:
        data: A Spark, pandas or polars DataFrame, an Arrow table, or what ``sd.parquet``, ``sd.delta``, ``sd.iceberg``
            or ``sd.csv`` returns.
        formula: The model in R's syntax, such as ``"y ~ x + log(z) + group"``.
        term: The term to test.
        value: Its value under the null hypothesis.
        family: ``"gaussian"``, ``"binomial"`` or ``"poisson"``.
        pilot: ``"refit"`` refits the lasso on its support. ``"lasso"`` is the paper's method, which rejects too often
            on correlated terms. ``"scad"`` and ``"mcp"`` replace its lasso.
        lam: The pilot's penalty on standardised columns. By default it follows from the noise.
        lam_node: The Dantzig selector's bound. By default it follows from the sizes.
        cluster: A column whose rows may be related in any way.
        blocks: A number of random blocks, or ``"stored"`` for the files or partitions. By default there are as few as
            memory allows.
        by: A column whose values make the blocks, in place of ``blocks``.
        weights: A column of precision weights. For a binomial share, it is the number of trials.
        offset: A column or expression, such as ``"log(exposure)"``, that is added to the linear predictor.
        seed: The seed of all random choices.
        missing: ``"drop"`` or ``"raise"``, for rows with a null or NaN in a used column.

    Returns:
        The test. Under the null hypothesis its statistic is standard normal, or t with ``cluster``. It is positive
            where the data favour a larger value.

    Examples:
        >>> wide = sd.simulate("normal", 300, p=400, coef=[4, 4, 4])
        >>> sd.score_test(wide, "y ~ . - id", term="x1", value=4).table
              value  statistic   p_value
        term
        x1      4.0   0.733303  0.463374
    """
    settings = PilotSettings.of(family, pilot, lam, lam_node)
    value = check_number("value", value)
    seed = check_integer("seed", seed, 0)
    model = parse_split_model(data, formula, settings.family, weights, offset, blocks, by, cluster, missing)
    settings = replace(settings, is_clustered=bool(model.cluster))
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
    reports = [each.report for each in local]
    counts = cluster_counts(model.cluster, reports)
    statistic, df = combine_scores(settings, local, node)
    if df is not None and math.isnan(df):
        raise SubdataError(unseen_reason([term]))
    if math.isnan(statistic):
        raise SubdataError(f"{term!r} is constant or collinear with other terms in every block. Test another term.")
    doubts = pilot_doubts(dataset, blocking, by_block)
    doubts += bias_doubts(settings, reports, estimate_sparsity(settings, reports))
    return ScoreTest(
        title="Decorrelated score test",
        formula=formula,
        term=design.names[node - 1],
        value=value,
        statistic=float(statistic),
        df=df,
        cluster_columns=list(model.cluster),
        cluster_counts=counts,
        blocks=blocking.describe(len(by_block)),
        notes=projection_notes(by_block, reports),
        **run_facts(dataset, doubts),
    )


@dataclass
class LocalScore:
    """Sums over one block, in the data's units."""

    report: PilotReport
    score: float
    variances: np.ndarray  # Of the score: a ``Line`` of each kind.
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
    return LocalScore(
        report=pilot.report,
        score=float(lengths[node] * direction @ pilot.residual_with(node, value, along)),
        variances=pilot.noise.variances(lengths[node] * direction[None]),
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
        variances=tall.variances(np.array([node]), np.array([[1 / variance], [weights @ tall.meat @ weights]])),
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


def combine_scores(settings: PilotSettings, local: list[LocalScore], node: int) -> tuple[float, float | None]:
    """The summed score (3.19) over its error, with any degrees of freedom. NaN if no block can see the term."""
    reports = [each.report for each in local]
    confounded = confounded_terms(reports)[:, node]
    local = [each for each, is_confounded in zip(local, confounded) if each.weights[node] and not is_confounded]
    if not local:
        return math.nan, None
    if settings.refits:  # Each block's own w is a projection, so this is its score's exact variance.
        information = sum(each.weights @ each.curvature for each in local)
    else:
        sizes = [each.report.totals.rows for each in local]
        mean_weights = np.average([each.weights for each in local], axis=0, weights=sizes)
        information = mean_weights @ sum(each.curvature for each in local)
    if information <= _MIN_OWN_INFORMATION * sum(each.curvature[node] for each in local):
        return math.nan, None
    variances = np.sum([each.variances for each in local], axis=0)
    floor = floor_scale(settings, reports) * information
    [std_error], df = Errors.of(variances, floor / variances[Line.MODEL, 0])
    return sum(each.score for each in local) / std_error, None if df is None else float(df[0])
