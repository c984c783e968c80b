"""What a job writes. An output appears whole or not at all."""

import pandas as pd
import pyarrow as pa

from ..design.tables import UserFrame
from ..errors import SubdataError, as_list
from ..results.fits.absorbed import AbsorbedFit
from ..results.fits.subsample import SubsampleFit
from ..results.result import Result, report_page
from ..results.storage.document import MODEL_FILE, to_json
from ..sources.files.location import Location
from ..sources.files.parquet_output import parquet_bytes
from ..sources.files.writing import recover, write_file, write_folder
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
    for kept in [
        ".",
        *as_list(settings.get("input")),
        *as_list(settings.get("model")),
        *as_list(settings.get("models")),
    ]:
        if (locate(kept, settings).uri + "/").startswith(target.uri.rstrip("/") + "/"):
            raise UsageError(f"Writing {path!r} would replace {kept!r}. Choose another --output.")
    recover(target)
    if target.exists and not (settings.get("overwrite") or settings.get("update")):
        raise OutputExistsError(f"{path!r} exists. Pass --overwrite to replace it.")


def result_files(result: Result, settings: Settings) -> dict[str, bytes]:
    """The coefficients, the saved result and its report."""
    table = result.table.reset_index()
    suffix = settings.get("table_format", "csv")
    return {
        f"coefficients.{suffix}": _csv(table) if suffix == "csv" else parquet_bytes(_in_arrow(table)),
        "report.html": report_page(result).encode(),
        MODEL_FILE: to_json(result).encode(),
    }


def write_result(result: Result, settings: Settings) -> None:
    """The output folder, with any absorbed effects or weighted subdata in a folder of their own."""
    write_folder(output_location(settings), result_files(result, settings))
    if isinstance(result, AbsorbedFit):
        write_output(result.effects(), output_location(settings) / "effects")
    if isinstance(result, SubsampleFit):
        write_output(result.subdata, output_location(settings) / "subdata")


def write_output(rows: UserFrame, target: Location, beside: dict[str, bytes] | None = None) -> None:
    """A folder of Parquet with any files to go ``beside`` it, or one CSV file if the path ends in .csv."""
    if target.name.lower().endswith(".csv"):
        write_file(target, _csv(rows if isinstance(rows, pd.DataFrame) else rows.toPandas()))
    else:
        write_folder(target, beside or {}, _in_arrow(rows) if isinstance(rows, pd.DataFrame) else rows)


def _in_arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False)


def _csv(frame: pd.DataFrame) -> bytes:
    def as_text(value: object) -> object:
        # A spreadsheet would run such a cell as a formula.
        is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
        return f"'{value}" if is_formula else value

    safe = frame.copy()
    for i, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, frame.iloc[:, i].map(as_text))
    return safe.rename(columns=as_text).to_csv(index=False).encode()
