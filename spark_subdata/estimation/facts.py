"""The fields that every result takes from its run."""

import textwrap
import time
from collections.abc import Callable, Iterable
from typing import TypedDict

from ..design.columns.units import saved_units
from ..design.encoding.terms import Design
from ..design.syntax.expressions import Expression
from ..doubts import Doubt, announce
from ..engine.checked_table import CheckedTable
from ..engine.dataset import Dataset
from ..engine.progress import Call, call_record
from ..engine.source import Source
from ..results.averaging.sums import TableRows
from ..sources.derived import zone_of

_LINE_WIDTH = 100
_ROUTES = {
    "direct": "the tasks read the Parquet files themselves.",
    "dataframe": "Spark's JVM computes the rows, and hands them to Python.",
    "memory": "the table is in this process, and is read by its threads.",
}


class RunFacts(TypedDict):
    n_rows: int
    n_dropped: int
    passes: int
    route: str
    event: str | None
    warnings: list[Doubt]
    _explanation: str
    _read_files: Callable[[], Iterable[str]]


class FitFacts(RunFacts):
    design: Design
    offset: Expression | None
    _input_units: list[tuple]
    _fitted_rows: TableRows | None


def run_facts(table: CheckedTable, doubts: list[Doubt]) -> RunFacts:
    """Raise the doubts as warnings, after any about dropped rows, and give the facts of the run."""
    doubts = table.tally.doubts() + table.doubts + doubts
    announce(doubts)
    warnings = [*table.source.doubts, *doubts]
    return RunFacts(
        n_rows=table.tally.rows,
        n_dropped=table.tally.dropped,
        passes=len(call_record().passes),
        route=table.source.route,
        event=table.event,
        warnings=warnings,
        _explanation=_explanation(call_record(), table.source, len(warnings)),
        _read_files=table.source.files,
    )


def fit_facts(dataset: Dataset, doubts: list[Doubt], cells: Dataset | None = None) -> FitFacts:
    """``run_facts``, and what a regression needs in order to predict. Margins are averaged over any ``cells``."""
    offset = dataset.encoder.offset
    source = dataset.source
    fitted = _table_rows(dataset)
    if cells is not None and cells is not dataset:
        fitted = _table_rows(cells)._replace(whole=fitted)
    return {
        "design": dataset.design,
        "offset": offset.expression if offset else None,
        "_input_units": saved_units(source.schema, dataset.inputs.names, zone_of(source)),
        "_fitted_rows": fitted,
        **run_facts(dataset, doubts),
    }


def _table_rows(dataset: Dataset) -> TableRows:
    return TableRows(dataset.source, dataset.encoder, dataset.tally if dataset.is_tally_exact else None)


def _explanation(call: Call, source: Source, warnings: int) -> str:
    in_passes = sum(seconds for _, seconds in call.passes)
    in_all = time.monotonic() - call.started
    sections = {
        "Route": [f"{source.route}: {_ROUTES[source.route]}"],
        "Plan": call.plans,
        "Passes": [f"{number}. {seconds:.2f} s to {aim}." for number, (aim, seconds) in enumerate(call.passes, 1)],
        "Faster plans that did not run": [
            *filter(None, [source.route_reason]),
            *map(": ".join, call.declined_plans.items()),
        ],
        "Checks": [*call.checks, f"Warnings in all, of these and any other checks: {warnings}."],
    }
    lines = [f"sd.{call.name} took {in_all:.2f} s, of which {in_passes:.2f} s were in passes over the table."]
    for heading, entries in sections.items():
        wrapped = [
            textwrap.fill(entry, _LINE_WIDTH, initial_indent="  ", subsequent_indent="    ") for entry in entries
        ]
        lines += ["", heading, *wrapped] if entries else []
    return "\n".join(lines)
