"""The kinds of real Spark that the tests run on."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from spark_subdata.engine.gpu import GpuPlan, open_device

ROOT = Path(__file__).parent.parent
KIND = os.environ.get("SUBDATA_TEST_SPARK", "classic")


# What Spark calls the folder of the spark_only fixture.
SPARK_ONLY = "viewfs://test/lake"


def start_session(folder):
    import pyspark
    from pyspark.sql import SparkSession

    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    # On runs this short, the optimising compiler and a parallel collector cost more than they save.
    os.environ.setdefault(
        "JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:ReservedCodeCacheSize=256m"
    )
    (folder / "lake").mkdir()
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "2g",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.ansi.enabled": "true",
        "spark.sql.shuffle.partitions": "8",
        # So that tests of the DataFrame route take it. The automatic_route fixture lifts this.
        "spark.subdata.direct": "false",
        # Not UTC, so that a timestamp read in the wrong zone shows.
        "spark.sql.session.timeZone": "America/New_York",
        # A file system that Spark reaches and pyarrow does not.
        "spark.hadoop.fs.viewfs.mounttable.test.link./lake": (folder / "lake").as_uri(),
    }
    if "COVERAGE_RUN" in os.environ:
        settings["spark.python.daemon.module"] = "tests.covered_daemon"
    if KIND == "cluster":
        os.environ["SPARK_HOME"] = str(Path(pyspark.__file__).parent)
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13" if pyspark.__version__ >= "4" else "2.12")
        (script := folder / "one-gpu.sh").write_text("""#!/bin/sh\necho '{"name":"gpu","addresses":["0"]}'\n""")
        script.chmod(0o755)
        settings |= {
            "spark.submit.pyFiles": shutil.make_archive(str(folder / "package"), "zip", ROOT, "spark_subdata"),
            "spark.deploy.maxExecutorRetries": "-1",  # The fault tests kill many.
            "spark.worker.resource.gpu.amount": "1",
            "spark.worker.resource.gpu.discoveryScript": str(script),
            "spark.executor.resource.gpu.amount": "1",
        }
    builder = SparkSession.builder
    for name, value in settings.items():
        builder = builder.config(name, value)
    if KIND == "connect":
        return builder.remote("local[2]").getOrCreate()
    return builder.master({"classic": "local[2]", "cluster": "local-cluster[1,2,1024]"}[KIND]).getOrCreate()


def has_gpu():
    with open_device(GpuPlan("auto", unassigned_is_free=True)) as device:
        return device.name == "gpu"


on_cluster = pytest.mark.skipif(KIND != "cluster", reason="needs SUBDATA_TEST_SPARK=cluster")
