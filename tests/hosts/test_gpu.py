"""A job that spark-submit starts, where only one worker declares a GPU."""

import json
import socket
import subprocess

import numpy as np
import pytest

import spark_subdata as sd
from tests.hosts.cluster import GPU_ADDRESS, SPARK_BIN
from tests.hosts.rows import ROWS, written
from tests.sessions import ROOT

pytestmark = pytest.mark.hosts


def test_a_submitted_jackknife_runs_only_on_the_worker_with_a_gpu(cluster):
    events, output = cluster.shared / "events", cluster.shared / "on-gpu"
    events.mkdir()
    settings = cluster.settings() | {
        "spark.executor.resource.gpu.amount": "1",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": str(events),
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    options = [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    flags = ["--statistics", "mean(y)", "--size", "500", "--input", written(cluster.shared), "--output", output]
    job = [SPARK_BIN / "spark-submit", *options, "--py-files", cluster.package, ROOT / "jobs" / "jackknife.py", *flags]
    subprocess.run(job, check=True, capture_output=True, timeout=300)

    result = sd.load(output)
    assert result.gpu_addresses == [GPU_ADDRESS]
    np.testing.assert_allclose(result.coef, ROWS["y"].mean(), atol=0.2)
    [log] = events.glob("app-*")
    tasks = [event for event in map(json.loads, log.read_text().splitlines()) if "Task Info" in event]
    assert {socket.gethostbyaddr(task["Task Info"]["Host"])[0] for task in tasks} == {"with-gpu"}
