"""The fields that every result takes from its run."""

from collections.abc import Callable, Iterable
from typing import TypedDict

from ...design.expressions import Expression
from ...design.terms import Design
from ...design.units import saved_units
from ...engine.checked_table import CheckedTable
from ...engine.dataset import Dataset
from ...errors import announce
from ...results.margins import TableRows
from ...sources.derived import zone_of


class RunFacts(TypedDict):
    n_rows: int
    n_dropped: int
    passes: int
    route: str
    event: str | None
    warnings: list[str]
    _read_files: Callable[[], Iterable[str]]


class FitFacts(RunFacts):
    design: Design
    offset: Expression | None
    _input_units: list[tuple]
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
        _read_files=table.source.files,
    )


def fit_facts(dataset: Dataset, doubts: list[str]) -> FitFacts:
    """``run_facts``, and what a regression needs in order to predict."""
    offset = dataset.encoder.offset
    source = dataset.source
    return {
        "design": dataset.design,
        "offset": offset.expression if offset else None,
        "_input_units": saved_units(source.schema, dataset.inputs.names, zone_of(source)),
        "_fitted_rows": TableRows(source, dataset.encoder, dataset.tally if dataset.is_tally_exact else None),
        **run_facts(dataset, doubts),
    }
