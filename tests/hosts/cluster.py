"""A Spark standalone cluster on one machine. This process is the driver's host, and each worker has a namespace.

All hosts see ``shared``. Each has a disk of its own at ``scratch``, and the workers cannot see the package's source.
"""

import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pyspark

from tests.sessions import ROOT

DRIVER = "driver"
WORKERS = ("plain", "with-gpu")
GPU_ADDRESS = "7"
MASTER = f"spark://{DRIVER}:7077"
SPARK_BIN = Path(pyspark.__file__).parent / "bin"
_ADDRESSES = {host: f"192.168.77.{number}" for number, host in enumerate([DRIVER, *WORKERS], start=1)}
_CUT = "table inet cut { chain way_in { type filter hook input priority 0; iifname cable drop; }; }"


def run(command, **options):
    return subprocess.run(shlex.split(command), check=True, capture_output=True, text=True, **options).stdout


class Cluster:
    def __init__(self, folder):
        self.folder, self.shared, self.scratch = folder, folder / "shared", folder / "scratch"
        self.shared.mkdir()
        self.scratch.mkdir()
        self.package = shutil.make_archive(str(folder / "package"), "zip", ROOT, "spark_subdata")
        self._workers = {}
        self._make_network()
        run(f"mount -t tmpfs scratch {self.scratch}")
        os.environ.pop("SPARK_LOCAL_IP", None)
        os.environ.update(
            SPARK_HOME=str(SPARK_BIN.parent),
            PYSPARK_PYTHON=sys.executable,
            SPARK_DAEMON_MEMORY="512m",
            JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
            SPARK_MASTER_OPTS="-Dspark.worker.timeout=20 -Dspark.deploy.maxExecutorRetries=-1",
            SPARK_WORKER_OPTS="-Dspark.worker.timeout=20",
        )
        self._master = self._start("master", [f"{SPARK_BIN}/spark-class", "org.apache.spark.deploy.master.Master"])
        for host in WORKERS:
            self.start_worker(host)

    def _make_network(self):
        links = [link["ifname"] for link in json.loads(run("ip -json link")) if "UP" in link["flags"]]
        assert not links, "this is not a new network namespace: use make test-hosts"
        hosts = self.folder / "hosts"
        hosts.write_text("127.0.0.1 localhost\n" + "".join(f"{ip} {host}\n" for host, ip in _ADDRESSES.items()))
        run(f"mount --bind {hosts} /etc/hosts")
        run("mount -t tmpfs run /run")  # Where ip keeps the namespaces' names.
        socket.sethostname(DRIVER)
        run("ip link add switch type bridge")
        run(f"ip address add {_ADDRESSES[DRIVER]}/24 dev switch")
        run("ip link set switch up")
        run("ip link set lo up")
        for host in WORKERS:
            run(f"ip netns add {host}")
            run(f"ip link add {host} up master switch type veth peer name cable netns {host}")
            run(f"ip -netns {host} address add {_ADDRESSES[host]}/24 dev cable")
            run(f"ip -netns {host} link set cable up")
            run(f"ip -netns {host} link set lo up")

    def _start(self, name, command):
        with (self.folder / f"{name}.log").open("a") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, start_new_session=True)

    def start_worker(self, host):
        """With an empty disk, as a replaced machine has."""
        settings = self.folder / f"{host}.conf"
        settings.write_text(self._gpu_settings() if host == "with-gpu" else "")
        script = f"""
            hostname {host}
            mount -t tmpfs scratch {self.scratch}
            mount -t tmpfs hidden {ROOT / "spark_subdata"}
            export TMPDIR={self.scratch} SPARK_LOCAL_DIRS={self.scratch}
            exec {SPARK_BIN}/spark-class org.apache.spark.deploy.worker.Worker {MASTER} --cores 1 --memory 2g \\
                --work-dir {self.scratch}/work --properties-file {settings}
        """
        self._workers[host] = self._start(
            host, ["ip", "netns", "exec", host, "unshare", "--mount", "--uts", "sh", "-ec", script]
        )

    def _gpu_settings(self):
        script = self.folder / "find-gpu.sh"
        script.write_text(f"#!/bin/sh\necho '{json.dumps({'name': 'gpu', 'addresses': [GPU_ADDRESS]})}'\n")
        script.chmod(0o755)
        return f"spark.worker.resource.gpu.amount 1\nspark.worker.resource.gpu.discoveryScript {script}\n"

    def kill(self, host):
        """End every process of the host at once."""
        for pid in run(f"ip netns pids {host}").split():
            try:
                os.kill(int(pid), signal.SIGKILL)
            except ProcessLookupError:
                continue
        self._workers[host].wait()

    def cut_off(self, host):
        """Drop all that the host is sent. Its processes run on, and can still write to the shared disk."""
        run(f"ip netns exec {host} nft -f -", input=_CUT)

    def replace(self, host):
        self.kill(host)
        run(f"ip netns exec {host} nft flush ruleset")
        self.start_worker(host)

    def settings(self):
        """Those of an application that soon gives up a silent worker."""
        return {
            "spark.master": MASTER,
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.local.dir": str(self.scratch),
            "spark.sql.warehouse.dir": str(self.shared / "warehouse"),
            "spark.sql.shuffle.partitions": "4",
            "spark.network.timeout": "20s",
            "spark.network.timeoutInterval": "2s",
            "spark.executor.heartbeatInterval": "2s",
            "spark.shuffle.io.maxRetries": "0",
        }

    def stop(self):
        for host in WORKERS:
            self.kill(host)
        self._master.kill()
