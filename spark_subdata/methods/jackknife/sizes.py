"""How many subsamples to draw, and how large."""

import math

import numpy as np

from ...engine.subsamples import JACKKNIFE_BATCH_BYTES, BatchShape
from ...errors import SubdataError
from ...results.fits.jackknife import GroupEstimates

_DEFAULT_SIZE = 2_000
_DEFAULT_SUBSAMPLES = 100
PILOT_SUBSAMPLES = 25
# With this many draws per row of the table, the standard error is within 2.5% of that of all rows.
_AMPLE_DRAWS = 20
# Allows for the pilot's own error.
_PILOT_MARGIN = 1.15
_MAX_SUBSAMPLE_BYTES = 1 << 30
_MAX_DRAWS = 2_000_000_000
_MAX_VALUES = 20_000_000


def plan_draws(rows: int, size: int | None, subsamples: int | None) -> BatchShape:
    """A group's n and K: as given, or else by default for this many rows."""
    size = size or max(2, min(_DEFAULT_SIZE, rows))
    ample = math.ceil(_AMPLE_DRAWS * rows / size)
    return BatchShape(subsamples or min(_DEFAULT_SUBSAMPLES, ample), size)


def every_row_if_cheaper(plan: BatchShape, rows: int, draw_bytes: int) -> BatchShape:
    """A group with no more rows than would be drawn takes each of them once, if they fit in a batch."""
    if rows <= plan.draws and rows * draw_bytes <= JACKKNIFE_BATCH_BYTES:
        return BatchShape(1, rows, is_every_row=True)
    return plan


def subsamples_for(precision: float, pilot: GroupEstimates) -> int:
    """The K that gives this standard error or, if the table is too small for it, that comes close to its best."""
    # A variance is that of one subsample times (1/K + n/N).
    sampled_share = pilot.size / pilot.rows
    defined = np.maximum(np.isfinite(pilot.values).sum(axis=1), 1) if pilot.shape is None else PILOT_SUBSAMPLES
    one_variance = _PILOT_MARGIN * np.nan_to_num(np.diag(pilot.cov) / (1 / defined + sampled_share)).max()
    room = precision**2 / one_variance - sampled_share if one_variance > 0 else 1.0
    return max(PILOT_SUBSAMPLES, math.ceil(1 / max(room, sampled_share / _AMPLE_DRAWS)))


def check_draws(plans: list[BatchShape], draw_bytes: int, values: int) -> None:
    """Refuse more than memory and the driver can take. Each subsample gives this many ``values``."""
    if max(plan.size for plan in plans) * draw_bytes > _MAX_SUBSAMPLE_BYTES:
        limit = _MAX_SUBSAMPLE_BYTES // draw_bytes
        raise SubdataError(f"size is above the limit of {limit:,} for these statistics. Raise subsamples instead.")
    draws = sum(plan.draws for plan in plans)
    subsamples = sum(plan.subsamples for plan in plans)
    if draws > _MAX_DRAWS or subsamples * values > _MAX_VALUES:
        raise SubdataError(
            f"{subsamples:,} subsamples with {draws:,} rows in all are above the limits of {_MAX_DRAWS:,} rows and "
            f"{_MAX_VALUES // values:,} subsamples. Ask for fewer, or for less precision."
        )


def in_batches(plan: BatchShape, draw_bytes: int) -> list[BatchShape]:
    """A group's subsamples in even batches that each fit in memory, the larger first."""
    per_batch = max(1, JACKKNIFE_BATCH_BYTES // (plan.size * draw_bytes))
    batches = math.ceil(plan.subsamples / per_batch)
    smaller, larger_batches = divmod(plan.subsamples, batches)
    return [plan._replace(subsamples=smaller + (i < larger_batches)) for i in range(batches)]
