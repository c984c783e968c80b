"""Every choice between exact plans, with the sizes that decide it. No result depends on one beyond rounding.

Each choice goes into the call's record, from which ``explain`` says what ran and why no faster plan did.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..design.columns.keys import Key, as_batch
from ..design.columns.kinds import Kind
from ..design.columns.tally import Tally
from ..design.encoding.inputs import Inputs
from ..design.encoding.rows import Rows
from ..design.encoding.terms import Design
from ..engine.cells import expected_cells, group_rows
from ..engine.dataset import Dataset
from ..engine.keyed.reduction import ASSUMED_ROWS
from ..engine.levels import LevelCounts
from ..engine.progress import call_record, one_pass, purpose
from ..engine.source import MomentRequest
from ..errors import INPUT_CHANGED, SubdataError, listing
from .audit import unit_factors
from .cells import after_summed_cells, over_equal_rows
from .cluster_moments import ClusterMoments
from .clusters import cluster_keys
from .covariance import CovarianceType
from .model import Model
from .passes import OverDataset, Passes, RowSums, sum_while_finding_levels
from .thin_levels import ThinLevels
from .warm_start import WarmStart

# How many scans a likelihood that is not least squares usually takes.
NEWTON_SCANS = 3

# Equal rows are grouped in a table of at least so many, if its first rows promise no more than so many cells.
MIN_GROUPED_ROWS = 100_000
PROBED_ROWS = 20_000
MAX_CELLS = 250_000
_MIN_ROWS_PER_CELL = 8
_MAX_GROUPED_COLUMNS = 20  # Wider rows are seldom equal, and costly to compare.
# Spark sums a linear model's numbers within up to so many cells. Their products grow as the square of their number.
_MAX_SUMMED_CELLS = 30_000
_MAX_SUMMED_NUMBERS = 8
_SUMMED_SAMPLE_ROWS = 20_000
# A clustered linear fit of up to so many terms takes one pass. Its sums for a cluster grow as their square.
MAX_CLUSTER_MOMENT_TERMS = 3
MIN_ROWS_FOR_CLUSTER_MOMENTS = 100_000
# From so many terms, a cluster's scores may be summed by level. A value then costs about so many plain ones.
MIN_SPARSE_SCORE_TERMS = 100
SPARSE_SCORE_COST = 3
# Up to this many terms, a fit finds its levels in its first pass. Its merges are planned for so many.
OPEN_SCAN_TERMS = 600
# From this many rows, Newton's method holds those of rare and separated levels on the driver.
MIN_ROWS_FOR_THIN_LEVELS = 100_000

# Absorbed effects with up to so many levels in all are tabulated where their rows are read.
FEW_LEVELS = 50_000
_MAX_TABULATED_VALUES = 4_000_000  # Each level has a sum for each term.
MAX_INVERTED_LEVELS = 2_000  # Leverages need the inverse of the shared levels' matrix.
# With more links between levels than the driver may hold, each step of conjugate gradients is a pass.
MAX_COUPLING_ENTRIES = 30_000_000

# Up to this many bytes of Gram matrices in a task, the blocks of a sparse Gaussian model move no row.
FOLD_GRAM_BYTES = 128 << 20
# A lone block's Gram matrices need no shuffle and put no limit on its rows, so they may be larger.
LONE_BLOCK_GRAM_BYTES = 256 << 20
# From this many values, a tall block is fitted from sums. Only this choice can move a result: it shifts a chosen
# lambda slightly, and gives the bootstrap other draws.
EXPANDED_BLOCK_VALUES = 5_000_000


def record_plan(text: str) -> None:
    plans = call_record().plans
    if text not in plans:
        plans.append(text)


def record_declined(plan: str, reason: str) -> None:
    call_record().declined_plans[plan] = reason


def plan_cluster_moments(model: Model) -> tuple[OverDataset, ClusterMoments] | None:
    """Make the one pass of a clustered linear fit with few terms. None if that does not suit the model or the table."""
    if not (model.cluster and model.family.is_linear):
        return None
    table = model.dataset()
    rows, factors = table.known_rows(), table.open_design.factors
    if rows is not None and rows < MIN_ROWS_FOR_CLUSTER_MOMENTS:
        return None
    # The levels and the means are guessed from the first rows.
    seen = LevelCounts(factors)
    first = None if table.source.route == "dataframe" else table.source.first_rows(table.inputs.names, PROBED_ROWS)
    batch = as_batch(first) if first else None
    if batch and factors:
        seen.add(batch, table.inputs.read(batch, Tally()).mask)
    reason = f"it takes up to {MAX_CLUSTER_MOMENT_TERMS} terms."
    if any(len(seen.rows[name]) < 2 for name in factors):
        reason = "the first rows do not show the categoricals' levels. Code a treatment as 0 and 1."
    elif (design := _guessed_design(table, seen)) and design.width <= MAX_CLUSTER_MOMENT_TERMS:
        table.use_design(design)
        origin = np.zeros(design.width + 1)
        if batch and len(leading := table.encoder.encode(batch, np.arange(len(batch)), 0, Tally()).rows):
            origin = np.append(leading.x.to_array().mean(axis=0), leading.less_offset(leading.y).mean())
        try:
            moments = ClusterMoments(table, model.family, origin, model.cluster, rows or ASSUMED_ROWS)
        except SubdataError as error:
            if not (factors and str(error) == INPUT_CHANGED):
                raise
            reason = "a pass met a level that the first rows lack, and gave up."
        else:
            record_plan("Least squares and the clusters' meat, from the sums of one pass.")
            return OverDataset(table.freeze(seen), first=moments.first), moments
    record_declined("Summing each cluster's products in the first pass", reason)
    return None


def _guessed_design(table: Dataset, seen: LevelCounts) -> Design | None:
    try:
        return table.design_for(seen)
    except SubdataError:  # Such as a reference level that only later rows have.
        return None


def plan_exact_fit(model: Model, cov_type: CovarianceType, seed: int) -> tuple[Dataset, OverDataset]:
    """The frozen table, and the cheapest passes that give its sums: over its cells, or else over its rows."""
    is_audited = not (cov_type.is_sandwich or model.cluster)
    sample_seed = seed if is_audited else None
    table = model.dataset()
    if model.family.is_linear:
        record_plan("Least squares, from the sums of one pass." + ("" if is_audited else " A sandwich takes another."))
        table.expect_reads(scans=1 if is_audited else 2)
        passes = _summed_by_spark(model, table, sample_seed) or plan_first_pass(table, model, sample_seed=sample_seed)
    else:
        passes = _grouped(model, table, None if model.cluster else seed) or _newton_over_rows(model, table)
    # A sandwich still takes the rows to be independent. The pass that sums it can take the sample that checks this.
    checks_units = not model.cluster and unit_factors(table.design, table.known_rows() or 0)
    # By the sample, an update also learns how far the sums can be trusted at other coefficients.
    may_be_updated = not (model.cluster or cov_type.leverage_power)
    passes.sample_seed = seed if may_be_updated or checks_units else None
    return table, passes


def plan_fit_from_sample(model: Model, seed: int, scans: int) -> tuple[Dataset, OverDataset]:
    """The frozen table and its passes, for equations that start from a sample and from the sums of least squares."""
    table = model.dataset()
    passes = _grouped(model, table, seed) or plan_first_pass(table.expecting(scans), model, sample_seed=seed)
    passes.sample_seed = seed
    return table, passes


def _newton_over_rows(model: Model, table: Dataset) -> OverDataset:
    record_plan("Newton's method, with a pass for each step.")
    passes = plan_first_pass(table.expecting(NEWTON_SCANS), model)
    passes.may_wait = True
    return passes


def _grouped(model: Model, table: Dataset, sample_seed: int | None) -> OverDataset | None:
    """Group equal rows by one pass, so that Newton's method needs no other. None if that does not pay."""
    source, inputs = table.source, table.inputs
    rows = source.count() if source.counts_without_reading else None
    worthwhile = MAX_CELLS if rows is None else min(MAX_CELLS, rows // _MIN_ROWS_PER_CELL)
    advice = (
        f"Rows are compared on {listing(inputs.names)} as they are stored. If a column needs no precision, bin it in "
        "the table itself and not in the formula."
    )
    if model.frequency:
        reason = "it is not tried with freq_weights=. If rows still repeat, sum their frequencies first."
    elif table.open_design.widths or len(inputs.names) > _MAX_GROUPED_COLUMNS:
        reason = f"it is not tried on a vector or on over {_MAX_GROUPED_COLUMNS} columns, which seldom repeat."
    elif rows is not None and rows < MIN_GROUPED_ROWS:
        reason = f"under {MIN_GROUPED_ROWS:,} rows, a pass costs too little for that to pay."
    elif (expected := expected_cells(source, inputs, PROBED_ROWS)) is None:
        reason = (
            f"it is judged on the first {PROBED_ROWS:,} rows, and this table gives no quick look at so many. "
            "If its rows repeat, count them yourself and pass freq_weights=."
        )
    elif expected > worthwhile:
        reason = f"the first rows promise over {worthwhile:,} distinct ones. {advice}"
    # Sorted rows promise too few cells. Once begun, it is still cheaper to go on while they fit.
    elif (cells := group_rows(source, inputs, expected, MAX_CELLS)) is None:
        reason = f"a pass found over {MAX_CELLS:,} distinct rows, and gave up. {advice}"
    else:
        record_plan(f"Equal rows are grouped into {len(cells.counts):,} cells, on which Newton's method needs no pass.")
        return over_equal_rows(model, table, cells, sample_seed)
    record_declined("Grouping equal rows", reason)
    return None


def _summed_by_spark(model: Model, table: Dataset, sample_seed: int | None) -> OverDataset | None:
    """Have Spark sum a linear model within its categoricals' cells, so that no string goes to Python. None if not."""
    source, inputs = table.source, table.inputs
    if source.route != "dataframe" or not table.open_design.factors:
        return None  # The other routes read a string's code, which is faster still.
    if sample_seed is None or model.weight or model.offset or model.frequency or model.by:
        reason = "it takes no weights, offset, by=, cluster= or sandwich."
    elif not _is_linear_within_cells(table):
        reason = f"it takes up to {_MAX_SUMMED_NUMBERS} plain numeric columns, and no function or product of them."
    elif not source.sums_by_itself(inputs.categorical):
        reason = "it pays only for text columns, in a large query that is cheap to run again."
    elif (expected_cells(source, Inputs({}, inputs.categorical), PROBED_ROWS) or np.inf) > _MAX_SUMMED_CELLS:
        reason = f"the first rows do not show the categoricals to have under {_MAX_SUMMED_CELLS:,} combinations."
    else:
        share = _SUMMED_SAMPLE_ROWS / max(source.count(), 1)
        request = MomentRequest(inputs.categorical, tuple(inputs.numeric), share, sample_seed, 2 * _MAX_SUMMED_CELLS)
        with purpose("sum the numbers in each cell, in Spark"), one_pass(source.runner.spark):
            cells = source.cell_moments(request)
        if cells is not None:
            record_plan("Spark sums the numbers within each combination of the categoricals.")
            return after_summed_cells(model, table, cells)
        reason = "a pass found too many cells, or values that Spark cannot sum."
    record_declined("Summing in Spark", reason)
    return None


def _is_linear_within_cells(table: Dataset) -> bool:
    """Whether each term is a few plain numbers' column, or a constant, once the categoricals are given."""
    formula, inputs = table.formula, table.inputs
    numeric = [[each for each in term if each.kind is not Kind.CATEGORY] for term in formula.terms]
    variables = [each for term in numeric for each in term] + [each for each in [formula.response] if each]
    are_plain = all(each.kind is Kind.NUMBER and each.expression.kind == "column" for each in variables)
    are_apart = len(inputs.names) == len(inputs.numeric) + len(inputs.categorical)
    are_few = len(inputs.numeric) <= _MAX_SUMMED_NUMBERS
    return are_plain and are_apart and are_few and all(len(term) <= 1 for term in numeric)


def plan_first_pass(
    table: Dataset,
    model: Model,
    start: Callable[[int], RowSums] | None = None,
    matrices: int = 1,
    sample_seed: int | None = None,
) -> OverDataset:
    """Freeze the table. Where that takes a pass, it also gathers the first sums, which by default are a warm start."""
    if not table.open_design.factors:
        return OverDataset(table.freeze())
    start = start or functools.partial(WarmStart, model.family, intercept=model.formula.intercept)
    passes = sum_while_finding_levels(table, start, OPEN_SCAN_TERMS, matrices, sample_seed)
    if passes.first is None:
        reason = f"they make over {OPEN_SCAN_TERMS:,} terms. In sd.glm, absorb the widest categorical after a bar."
        record_declined("Summing the rows while the levels are found", reason)
    return passes


def plan_sparse_scores(dataset: Dataset, columns: Key) -> list[Key]:
    """The cluster keys for which a sum for every term would be more than the rows themselves."""
    width, coding = dataset.design.width, dataset.encoder.coding
    if width < MIN_SPARSE_SCORE_TERMS or not coding.with_indicators:
        return []
    sparse_values = SPARSE_SCORE_COST * dataset.tally.rows * (coding.row_values + 2)
    probed = min(PROBED_ROWS, dataset.tally.rows)
    counts = {key: expected_cells(dataset.source, Inputs({}, key), probed) or 0 for key in cluster_keys(columns)}
    keys = [key for key, count in counts.items() if count * width > sparse_values]
    if keys:
        record_plan("Each cluster's scores are summed only for the levels that it has.")
    return keys


def plan_thin_levels(
    passes: Passes, counts: np.ndarray, kept: np.ndarray, of_classes: bool = False
) -> ThinLevels | None:
    """The levels whose rows are worth holding on the driver, where a pass is costly. See ``ThinLevels.find``."""
    if not isinstance(passes, OverDataset) or passes.past:
        return None
    dataset = passes.dataset
    if dataset.source.holds_cells or dataset.tally.rows < MIN_ROWS_FOR_THIN_LEVELS:
        return None
    factor_of = dataset.design.factor_of_columns[slice(None) if passes.columns is None else passes.columns]
    thin = ThinLevels.find(counts, kept, factor_of, Rows.dense_row_bytes(dataset.encoder.row_values), of_classes)
    if thin is not None:
        record_plan("The rows of rare and separated levels are held on the driver, where their steps cost no pass.")
    return thin


def tabulated_levels(cov_type: CovarianceType, terms: int) -> int:
    """The most levels that absorbed effects may have in all, for their rows to need no shuffle."""
    affordable = min(FEW_LEVELS, _MAX_TABULATED_VALUES // (terms + 1))
    return min(affordable, MAX_INVERTED_LEVELS) if cov_type.leverage_power else affordable


def record_effects_plan(largest: str, levels: int, limit: int, cov_type: CovarianceType, is_shuffled: bool) -> None:
    if not is_shuffled:
        record_plan(f"The effects' {levels:,} levels are tabulated where the rows are read, and solved on the driver.")
        return
    record_plan(f"The rows are shuffled once by {largest!r}, whose levels each task eliminates by itself.")
    reason = f"the effects have about {levels:,} levels, and the limit is {limit:,}."
    advice = " With cov='hc1' or cluster=, it is higher." if cov_type.leverage_power else ""
    record_declined("Tabulating the effects with no shuffle", reason + advice)


def record_no_coupling() -> None:
    record_plan("Each step of conjugate gradients for the effects is a pass.")
    reason = f"their levels have over {MAX_COUPLING_ENTRIES:,} links. Absorb fewer or coarser effects."
    record_declined("Solving for the effects on the driver", reason)
