"""Regression and estimation with valid standard errors on tables too large for one machine."""

from .engine.parquet import parquet
from .errors import SubdataError, SubdataWarning
from .methods.glm import glm
from .methods.iboss import iboss
from .methods.penalized import penalized
from .methods.select import select
from .methods.simulate import simulate
from .version import __version__

__all__ = [
    "SubdataError",
    "SubdataWarning",
    "__version__",
    "glm",
    "iboss",
    "parquet",
    "penalized",
    "select",
    "simulate",
]
