"""The fields that every result takes from its run."""

from typing import TypedDict

from ...design.expressions import Expression
from ...design.terms import Design
from ...engine.checked_table import CheckedTable
from ...engine.dataset import Dataset
from ...errors import announce
from ...results.margins import TableRows


class RunFacts(TypedDict):
    n_rows: int
    n_dropped: int
    passes: int
    route: str
    event: str | None
    warnings: list[str]


class FitFacts(RunFacts):
    design: Design
    offset: Expression | None
    _fitted_rows: TableRows


def run_facts(table: CheckedTable, doubts: list[str]) -> RunFacts:
    """This is also where the doubts are raised as warnings, after any about dropped rows."""
    doubts = table.tally.doubts() + table.doubts + doubts
    announce(doubts)
    return RunFacts(
        n_rows=table.tally.rows,
        n_dropped=table.tally.dropped,
        passes=table.passes,
        route=table.source.route,
        event=table.event,
        warnings=[*table.source.doubts, *doubts],
    )


def fit_facts(dataset: Dataset, doubts: list[str]) -> FitFacts:
    """``run_facts``, and what a regression needs in order to predict."""
    offset = dataset.encoder.offset
    return {
        "design": dataset.design,
        "offset": offset.expression if offset else None,
        "_fitted_rows": TableRows(dataset.source, dataset.encoder),
        **run_facts(dataset, doubts),
    }
