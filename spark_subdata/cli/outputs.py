"""What a job writes. An output appears whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa

from ..doubts import Doubt, UsageWarning, announce, category_of, is_about_validity
from ..errors import SubdataError, as_list
from ..results.fits.absorbed import AbsorbedFit
from ..results.fits.subdata import SubsampleFit
from ..results.result import Result, report_page
from ..results.storage.document import MODEL_FILE, to_json
from ..sources.files.csv_output import csv_bytes
from ..sources.files.globs import find_all, is_hidden
from ..sources.files.location import Location
from ..sources.files.overlap import first_replaced
from ..sources.files.parquet_output import Rows, parquet_bytes
from ..sources.files.writing import recover, write_file, write_folder
from ..sources.parquet.formats import table_files
from ..sources.spark_rows import TaskRows
from .config import Settings, UsageError, require
from .sessions import locate


class OutputExistsError(SubdataError):
    """The output is there already, and may not be replaced."""


def output_location(settings: Settings) -> Location:
    return locate(require(settings, "output"), settings)


def check_output(settings: Settings) -> None:
    """Refuse before the work starts, not after it."""
    if settings.get("table_format", "csv") not in ("csv", "parquet"):
        raise UsageError(f"--table-format must be csv or parquet, not {settings['table_format']!r}.")
    path = settings.get("output")
    if not path:
        return
    target = output_location(settings)
    refuse_replacing(_named_files(settings), settings)
    recover(target)
    for table in as_list(settings.get("input")):
        if target.uri.startswith(locate(table, settings).uri + "/") and not is_hidden(target.name):
            announce(
                [
                    Doubt(
                        UsageWarning,
                        f"{path!r} lies within the input {table!r}, so later reads of that will meet the output too.",
                    )
                ]
            )
    if target.exists and not (settings.get("overwrite") or settings.get("update")):
        raise OutputExistsError(f"{path!r} exists. Pass --overwrite to replace it.")


def refuse_replacing(uris: Iterable[str], settings: Settings) -> None:
    """Refuse an output that would delete any of these files, which the job reads."""
    replaced = first_replaced(output_location(settings), uris) if settings.get("output") else None
    if replaced:
        shown = replaced.removeprefix("file://")
        raise UsageError(
            f"Writing {settings['output']!r} would replace {shown!r}, which the job reads. Choose another --output."
        )


def _named_files(settings: Settings) -> Iterator[str]:
    """Every file and folder that the options name or match, and all that those folders hold of a table."""
    yield locate(".", settings).uri
    if "config" in settings:
        yield "file://" + os.path.abspath(settings["config"])
    for model in (*as_list(settings.get("model")), *as_list(settings.get("models"))):
        yield (locate(model, settings) / MODEL_FILE).uri
    for path in as_list(settings.get("input")):
        try:
            matches = find_all(path, settings.get("storage_options"), None)
        except SubdataError:  # Its reader will say so, unless it is an address that only Spark understands.
            yield path
            continue
        for match in matches:
            yield from table_files(match)


def result_files(result: Result, settings: Settings) -> dict[str, bytes]:
    """The coefficients, the saved result and its report."""
    table = _in_arrow(flat(result.table))
    suffix = settings.get("table_format", "csv")
    return {
        f"coefficients.{suffix}": _csv(table) if suffix == "csv" else parquet_bytes(table),
        "report.html": report_page(result).encode(),
        MODEL_FILE: to_json(result).encode(),
    }


def printed(result: Result, settings: Settings) -> str:
    """What a job prints. Make it before writing, since a flag may not suit the result."""
    summary = result.summary(exponentiate=settings.get("exponentiate", False))
    return f"{summary}\n\n{result.explain()}" if settings.get("explain") else summary


def refuse_doubted(result: Result, settings: Settings, text: str | None = None) -> None:
    """Under --strict, fail on a result whose validity is in doubt. Its ``text`` is still printed."""
    doubts = list(filter(is_about_validity, result.warnings))
    if settings.get("strict") and doubts:
        if text:
            print(text)
        raise category_of(doubts[0])(" ".join(doubts))


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns. One whose name is taken gets an underscore."""
    if table.index.names == [None]:
        return table
    names: list[str] = []
    for name in table.index.names:
        while name in (*names, *table.columns):
            name += "_"
        names.append(name)
    return table.rename_axis(names).reset_index()


def write_result(result: Result, settings: Settings) -> None:
    """The output folder, with any absorbed effects or weighted subdata in a folder of their own."""
    write_folder(output_location(settings), result_files(result, settings))
    if isinstance(result, AbsorbedFit):
        write_output(
            result.effects() if result._kept_effects is None else result._kept_effects,
            output_location(settings) / "effects",
        )
    if isinstance(result, SubsampleFit):
        write_output(result.subdata, output_location(settings) / "subdata")


def write_output(rows: Rows | pd.DataFrame, target: Location, beside: dict[str, bytes] | None = None) -> None:
    """A folder of Parquet with any files to go ``beside`` it, or one CSV file if the path ends in .csv."""
    rows = _in_arrow(rows) if isinstance(rows, pd.DataFrame) else rows
    if target.name.lower().endswith(".csv"):
        write_file(target, _csv(rows))
    else:
        write_folder(target, beside or {}, rows)


def _in_arrow(frame: pd.DataFrame) -> pa.Table:
    """Convert a job's own figures to Arrow. A table's rows are never in pandas."""
    return pa.Table.from_pandas(frame, preserve_index=False)


def _csv(rows: Rows) -> bytes:
    if isinstance(rows, pa.Table):
        return csv_bytes(rows.column_names, rows.to_batches())
    in_arrow = rows if isinstance(rows, TaskRows) else TaskRows.of_frame(rows)
    return csv_bytes(in_arrow.schema.names, in_arrow.batches())
