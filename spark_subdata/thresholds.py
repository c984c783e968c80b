"""The sizes at which the code changes its plan. No result depends on them beyond rounding, unless noted.

Tests lower them on ``THRESHOLDS`` to reach, with small tables, what only large ones would. They are not public.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Thresholds:
    # With Spark at hand, a larger CSV file is read by the workers. A sample gives a first guess of its form.
    large_csv_bytes: int = 128 << 20
    csv_sample_bytes: int = 8 << 20
    # With more files than this, the executors read the footers.
    footers_per_task: int = 5_000
    # A Python task costs about 0.1 s to start, so each gets plenty to read.
    min_task_values: int = 500_000
    min_batch_rows: int = 256
    max_batch_rows: int = 16_384

    # A process does plain numbers' sums by NumPy until it has handled so many, which takes about as long as loading
    # numba's kernels for them would.
    values_before_compiling: int = 500_000_000

    # A cheap query's columns are kept between passes only if Spark takes it to be this large.
    min_kept_bytes: int = 16 << 20

    # Spark Connect takes 128 MB in a request, so larger rows go to it apart from the function that replays them.
    connect_function_bytes: int = 32 << 20

    # Up to this many terms, an exact GLM finds its levels in its first pass. Its merges are planned for so many.
    open_scan_terms: int = 600
    # Equal rows are grouped in a table of at least so many, if its first rows promise no more than so many cells.
    min_grouped_rows: int = 100_000
    probed_rows: int = 20_000
    max_cells: int = 250_000

    # From this many rows, Newton's method holds those of rare and separated levels on the driver.
    min_rows_for_thin_levels: int = 100_000

    # Work by key: a bucket, which is also what a task sums before it sends, and what threads hold unspilled.
    bucket_bytes: int = 64 << 20
    spool_bytes: int = 256 << 20
    # Absorbed effects with up to so many levels in all are tabulated where their rows are read.
    few_levels: int = 50_000
    # The first pass keeps an effect's levels up to this many, and else only estimates their number.
    surveyed_levels: int = 100_000
    # With more links between levels than the driver may hold, each step of conjugate gradients is a pass.
    max_coupling_entries: int = 30_000_000
    # A fit keeps and saves this many effects.
    kept_effects: int = 200_000

    # A curve's constants are exact up to this many distinct values.
    histogram_bins: int = 1 << 16

    # What one task, or the driver, may receive to merge.
    merge_bytes: int = 256 << 20
    # What a task gathers before it splits its rows among the blocks.
    scatter_buffer_bytes: int = 64 << 20

    # Up to this many bytes of Gram matrices per task, a Gaussian penalised fit moves no row.
    fold_gram_bytes: int = 128 << 20
    # A lone block's Gram matrices need no shuffle and put no limit on its rows, so they may be larger.
    lone_block_gram_bytes: int = 256 << 20
    # From this many values, a tall block is fitted from sums. That can shift its lambda slightly, and gives the
    # bootstrap other draws.
    expanded_block_values: int = 5_000_000
    # The test for disagreement looks at as many blocks as have moments of this size in all.
    compared_moments_bytes: int = 128 << 20
    # The nodewise lassos form the whole Gram matrix up to this size, and else the rows that they need.
    nodewise_gram_bytes: int = 256 << 20
    # A batch of subsamples' working memory. It decides which rows each subsample draws.
    jackknife_batch_bytes: int = 128 << 20

    # A fit that needs more is reported as not converged.
    newton_steps: int = 50
    conjugate_gradient_steps: int = 5_000
    descent_sweeps: int = 5_000

    # A call says nothing of its passes until it has run this long, nor of a pass that is over this soon.
    quiet_call_seconds: float = 5.0
    quiet_pass_seconds: float = 0.2


THRESHOLDS = Thresholds()
