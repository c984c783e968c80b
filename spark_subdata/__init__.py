"""Regression and estimation with valid standard errors on tables too large for one machine."""

from . import stats
from .engine.csv import csv
from .engine.parquet import parquet
from .errors import SubdataError, SubdataWarning
from .methods.debiased import debiased
from .methods.glm import glm
from .methods.iboss import iboss
from .methods.jackknife import jackknife
from .methods.penalized import penalized
from .methods.score_test import score_test
from .methods.select import select
from .methods.simulate import simulate
from .methods.update import update_subdata
from .results.storage import load
from .version import __version__

__all__ = [
    "SubdataError", "SubdataWarning", "__version__", "csv", "debiased", "glm", "iboss", "jackknife", "load", "parquet",
    "penalized", "score_test", "select", "simulate", "stats", "update_subdata",
]  # fmt: skip
