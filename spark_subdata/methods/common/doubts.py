"""The warnings that several methods share. A *doubt* is a warning's text, before it is raised."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...design.terms import INTERCEPT, Design
from ...engine.blocks.blocking import Blocking
from ...engine.dataset import Dataset
from ...errors import listing
from ...kernels.solvers.newton import Optimum

# The level of a test behind a warning. It is low, so that a model that holds is rarely doubted.
DOUBT_LEVEL = 0.002
_MAX_BLOCK_DOUBTS = 3


def flagged(names: Sequence[str], flags: np.ndarray) -> list[str]:
    """The names whose flag is set."""
    return [name for name, flag in zip(names, flags) if flag]


def collinear_doubts(design: Design, coef: np.ndarray, where: str = "") -> list[str]:
    """About the terms whose coefficient is NaN, and the categoricals that have no column at all."""
    doubts = []
    dropped = flagged(design.names, np.isnan(coef[1:]))
    if dropped:
        doubts.append(f"Dropped {listing(dropped)}: constant or collinear with earlier terms{where}.")
    single = [part.label for part in design.parts if not part.names]
    if single:
        doubts.append(f"Dropped {listing(single)}: constant, with a single level.")
    return doubts


def convergence_doubts(optimum: Optimum, names: list[str], where: str = "") -> list[str]:
    """About separation, or steps that ran out. ``names`` are those of the slopes."""
    if optimum.converged:
        return []
    terms = listing(flagged([INTERCEPT, *names], optimum.diverging))
    if optimum.separated:
        return [
            f"Separation{where}: the response is predicted perfectly along {terms}, so their estimates are not "
            "finite and mean nothing. Merge or drop those terms, or use a penalty."
        ]
    return [f"The fit did not converge{where}: {terms} still moved. Do not rely on it; try another link."]


def block_doubts(dataset: Dataset, blocking: Blocking, troubles: Mapping[int, str]) -> list[str]:
    """The first few blocks' troubles, each with its block's name."""
    return first_few([f"In {blocking.label(dataset, block)}, {trouble}." for block, trouble in troubles.items()])


def first_few(doubts: list[str], units: str = "blocks") -> list[str]:
    """Of doubts about single blocks or groups, of which there may be thousands."""
    more = len(doubts) - _MAX_BLOCK_DOUBTS
    return doubts if more <= 0 else [*doubts[:_MAX_BLOCK_DOUBTS], f"The like holds for {more:,} more {units}."]
