"""Pieces that several methods share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...design.encoder import Chunk
from ...design.terms import Design
from ...engine.dataset import Dataset, dropped_doubts
from ...errors import SubdataError, announce, listing
from ...kernels.linear.moments import Moments, add_moments

# Methods that form the p x p information matrix hold a few copies of it, 128 MB each at this size.
MAX_DENSE_TERMS = 4_000


class MomentSum:
    """The moments of the terms and the response less its offset, or of the selection columns alone."""

    def __init__(self, of_guide: bool = False) -> None:
        self._of_guide = of_guide
        self.moments: Moments | None = None

    def add(self, chunk: Chunk) -> None:
        rows = chunk.rows
        more = Moments.of(chunk.guide) if self._of_guide else Moments.of(rows.x, rows.y, rows.weight)
        self.moments = add_moments(self.moments, more)

    def merge(self, other: MomentSum) -> None:
        self.moments = add_moments(self.moments, other.moments)


def check_moment_size(p: int) -> None:
    if p > MAX_DENSE_TERMS:
        raise SubdataError(
            f"The model has {p:,} terms, above this method's limit of {MAX_DENSE_TERMS:,}. "
            "Leave some out, or use sd.penalized or sd.debiased."
        )


def collinear_doubts(design: Design, kept: np.ndarray, where: str = "") -> list[str]:
    """``kept`` has an entry for the intercept and then one per term."""
    dropped = [name for name, is_kept in zip(design.names, kept[1:]) if not is_kept]
    single = [part.label for part in design.parts if not part.names]
    doubts = [f"Dropped {listing(dropped)}: constant or collinear with earlier terms{where}."] * bool(dropped)
    return doubts + [f"Dropped {listing(single)}: constant, with a single level."] * bool(single)


def first_few(doubts: list[str], limit: int = 3) -> list[str]:
    """Doubts about single blocks, of which there may be thousands."""
    return (
        doubts
        if len(doubts) <= limit
        else [*doubts[:limit], f"The like holds for {len(doubts) - limit:,} more blocks."]
    )


def run_facts(dataset: Dataset, doubts: list[str]) -> dict[str, Any]:
    """The fields that every fit takes from its dataset. This is also where the doubts are raised."""
    doubts, offset = dropped_doubts(dataset.tally) + doubts, dataset.encoder.offset
    announce(doubts)
    return {
        "design": dataset.design,
        "offset": offset.expression if offset else None,
        "n_rows": dataset.tally.rows,
        "n_dropped": dataset.tally.dropped,
        "passes": dataset.passes,
        "warnings": doubts,
    }
