"""Regression and estimation with valid standard errors on tables too large for one machine."""

from . import stats
from .errors import SubdataError, SubdataWarning
from .methods.debiased.fit import debiased
from .methods.debiased.score_test import score_test
from .methods.glm.fit import glm
from .methods.jackknife.fit import jackknife
from .methods.penalized.fit import penalized
from .methods.simulate.table import simulate
from .methods.subdata.iboss import iboss
from .methods.subdata.select import select
from .methods.subdata.update import update_subdata
from .results.storage import load
from .sources.csv.source import csv
from .sources.delta import delta
from .sources.iceberg import iceberg
from .sources.parquet.folder import parquet
from .version import __version__

__all__ = [
    "SubdataError", "SubdataWarning", "__version__", "csv", "debiased", "delta", "glm", "iboss", "iceberg",
    "jackknife", "load", "parquet", "penalized", "score_test", "select", "simulate", "stats", "update_subdata",
]  # fmt: skip
