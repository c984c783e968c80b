import os
import socket
import time

import pytest

from tests.hosts.cluster import WORKERS, Cluster

_STARTING_SECONDS = 120


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    if not os.environ.get("SUBDATA_TEST_HOSTS"):
        pytest.skip("needs root and a network of its own: run make test-hosts")
    started = Cluster(tmp_path_factory.mktemp("hosts"))
    yield started
    started.stop()


@pytest.fixture(scope="module")
def application(cluster):
    from pyspark.sql import SparkSession

    own = {"spark.submit.pyFiles": cluster.package, "spark.subdata.direct": "false"}
    session = SparkSession.builder.config(map=cluster.settings() | own).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def session(application):
    """The application, once it has an executor on each worker."""
    deadline = time.monotonic() + _STARTING_SECONDS
    tracker = application.sparkContext._jsc.sc().statusTracker()
    while sorted(_host(each.host()) for each in tracker.getExecutorInfos()) != sorted(["driver", *WORKERS]):
        assert time.monotonic() < deadline, "the executors did not start"
        time.sleep(0.5)
    return application


def _host(address):

    return socket.gethostbyaddr(address)[0]
