"""What a job writes. An output appears whole or not at all."""

import pandas as pd
import pyarrow as pa

from ..design.tables import UserFrame
from ..errors import SubdataError
from ..results.result import Result
from ..results.storage.document import MODEL_FILE
from ..sources.paths import exists, resolve, spark_path
from ..sources.writing import parquet_bytes, recover, replacing, write_bytes
from .config import Settings, UsageError


class OutputExistsError(SubdataError):
    """The output is there already, and may not be replaced."""


def check_output(settings: Settings) -> None:
    """Refuse before the work starts, not after it."""
    if settings.get("table_format", "csv") not in ("csv", "parquet"):
        raise UsageError(f"--table-format must be csv or parquet, not {settings['table_format']!r}.")
    path = settings.get("output")
    if not path:
        return
    target = resolve(path).path.rstrip("/") + "/"
    for kept in (".", *(settings[name] for name in ("input", "model") if name in settings)):
        if ("://" not in kept or "://" in path) and (resolve(kept).path + "/").startswith(target):
            raise UsageError(f"Writing {path!r} would replace {kept!r}. Choose another --output.")
    recover(path)
    if exists(path) and not (settings.get("overwrite") or settings.get("update")):
        raise OutputExistsError(f"{path!r} exists. Pass --overwrite to replace it.")


def write_result(result: Result, settings: Settings) -> None:
    """The output folder: the coefficients, the saved result and its report."""
    table = result.table.reset_index()
    suffix = settings.get("table_format", "csv")
    with replacing(settings["output"]) as folder:
        write_bytes(f"{folder}/coefficients.{suffix}", _csv(table) if suffix == "csv" else _parquet(table))
        result.save(f"{folder}/{MODEL_FILE}")
        result.report(f"{folder}/report.html")


def write_rows(rows: UserFrame, path: str, beside: dict[str, bytes] | None = None) -> None:
    """A folder of Parquet with any files to go ``beside`` it, or one CSV file if the path ends in .csv."""
    with replacing(path) as staging:
        if path.lower().endswith(".csv"):
            write_bytes(staging, _csv(rows if isinstance(rows, pd.DataFrame) else rows.toPandas()))
            return
        if isinstance(rows, pd.DataFrame):
            write_bytes(f"{staging}/part-0.parquet", _parquet(rows))
        else:
            rows.write.parquet(spark_path(staging))
        for name, content in (beside or {}).items():
            write_bytes(f"{staging}/{name}", content)


def _parquet(frame: pd.DataFrame) -> bytes:
    return parquet_bytes(pa.Table.from_pandas(frame, preserve_index=False))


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
