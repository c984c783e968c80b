"""How long the laws are tried. CI runs a few seeded examples; ``make laws`` runs LAW_FACTOR times as many."""

import contextlib
import os
import tempfile
from pathlib import Path

import hypothesis
from hypothesis import HealthCheck, Phase

FACTOR = int(os.environ.get("LAW_FACTOR", "1"))
SEED = int(os.environ.get("LAW_SEED", "0"))


def law(examples, **strategies):
    """A test that is given these strategies' values. Most examples cost a Spark job, so none is shrunk."""

    def decorate(test):
        settings = hypothesis.settings(
            max_examples=examples * FACTOR,
            database=None,
            deadline=None,
            derandomize=False,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        return hypothesis.seed(SEED)(settings(hypothesis.given(**strategies)(test)))

    return decorate


@contextlib.contextmanager
def new_folder():
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@contextlib.contextmanager
def set_for_now(spark, settings):
    originals = {name: spark.conf.get(name, None) for name in settings}
    try:
        for name, value in settings.items():
            spark.conf.set(name, value)
        yield
    finally:
        for name, value in originals.items():
            spark.conf.unset(name) if value is None else spark.conf.set(name, value)
