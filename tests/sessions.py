"""The kinds of real Spark that the tests run on."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def start_session(kind, folder, **settings):
    from pyspark.sql import SparkSession

    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    builder = SparkSession.builder
    defaults = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "2g",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.ansi.enabled": "true",
        # Not UTC, so that a timestamp read in the wrong zone shows.
        "spark.sql.session.timeZone": "America/New_York",
    }
    for name, value in (defaults | settings).items():
        builder = builder.config(name, value)
    if kind == "connect":
        return builder.remote("local[2]").getOrCreate()
    return builder.master({"classic": "local[2]", "cluster": "local-cluster[1,2,1024]"}[kind]).getOrCreate()
