"""Delta, Iceberg and a plain DataFrame against sd.parquet, all on the same files."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

import spark_subdata as sd

from .harness import speed_header, start_spark, stored, timed, within

FORMULA = "y ~ . - id"
_MAX_RATIO = 1.2


def as_delta(files: list[Path], folder: Path) -> str:
    import deltalake

    folder.mkdir()
    for file in files:
        shutil.copy(file, folder)
    deltalake.convert_to_deltalake(folder)
    return str(folder)


def as_iceberg(files: list[Path], folder: Path) -> Any:
    from pyiceberg.catalog.sql import SqlCatalog

    folder.mkdir()
    catalog = SqlCatalog("bench", uri=f"sqlite:///{folder}/catalog.db", warehouse=folder.as_uri())
    catalog.create_namespace("bench")
    table = catalog.create_table("bench.rows", pq.read_schema(files[0]))
    table.add_files([str(file) for file in files])
    return table


def main() -> None:
    spark = start_spark()
    spark.conf.set("spark.subdata.direct", "true")
    path = stored("lognormal", lambda: sd.simulate("lognormal", 5_000_000))
    files = sorted(Path(path).glob("*.parquet"))
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as scratch:
        delta = as_delta(files, Path(scratch, "delta"))
        metadata = as_iceberg(files, Path(scratch, "iceberg")).metadata_location
        openers = {
            "sd.parquet": lambda: sd.parquet(path),
            "sd.delta": lambda: sd.delta(delta),
            "sd.iceberg": lambda: sd.iceberg(metadata),
            "spark.read.parquet": lambda: spark.read.parquet(path),
        }
        works = [lambda opener=opener: sd.glm(opener(), FORMULA) for opener in openers.values()]
        baseline, *others = timed(*works, repeats=11)
        speed_header("A linear sd.glm of 5,000,000 x 50, opening the table included")
        for name, work, timing in zip(list(openers)[1:], works[1:], others):
            within(f"{name} (route: {work().route})", timing, "sd.parquet", baseline, _MAX_RATIO)
    spark.stop()
