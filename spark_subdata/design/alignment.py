"""Designs of one formula that differ in the levels which they know, and how their columns correspond."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .categories import LabelledLevel
from .contrasts import freeze
from .formula import Formula
from .terms import Design, Part

ABSENT = -1


def with_every_level(formula: Formula, levels: Mapping[str, list[LabelledLevel]], widths: Mapping[str, int]) -> Design:
    """Each level has a column, since the reference may be one that is yet to be seen."""
    terms = tuple(tuple(replace(variable, reference=None) for variable in term) for term in formula.terms)
    design = freeze(replace(formula, terms=terms), levels, widths)
    return replace(design, terms=tuple(tuple(replace(part, omitted=None) for part in term) for term in design.terms))


def column_sources(old: Design, new: Design) -> np.ndarray:
    """For each column of ``new``, the same column of ``old``, or ``ABSENT``."""
    sources = [np.empty(0, np.int64)]
    for (old_term, span), new_term in zip(old.spans, new.terms):
        within = np.zeros(1, np.int64)
        stride = 1
        for old_part, new_part in zip(old_term, new_term):
            place_of = {key: i for i, key in enumerate(_column_keys(old_part))}
            own = np.array([place_of.get(key, ABSENT) for key in _column_keys(new_part)], np.int64)[:, None]
            within = np.where((own == ABSENT) | (within == ABSENT), ABSENT, within + stride * own).ravel()
            stride *= len(place_of)
        sources.append(np.where(within == ABSENT, ABSENT, span.start + within))
    return np.concatenate(sources)


def _column_keys(part: Part) -> list[object]:
    if part.levels is None:
        return list(range(len(part.names)))
    return [level for i, level in enumerate(part.levels) if i != part.omitted]
