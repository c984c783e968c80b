"""Regression and estimation with valid standard errors on tables too large for one machine."""

import importlib
from typing import TYPE_CHECKING

from .errors import RepeatedRowsError, SubdataError, SubdataWarning
from .version import __version__

if TYPE_CHECKING:
    from . import stats
    from .methods.debiased.fit import debiased
    from .methods.debiased.score_test import score_test
    from .methods.experiment.fit import experiment
    from .methods.glm.by_group.fit import glm_by
    from .methods.glm.fit import glm
    from .methods.jackknife.fit import jackknife
    from .methods.multinomial.fit import multinomial
    from .methods.penalized.fit import penalized
    from .methods.quantile.fit import quantreg
    from .methods.simulate.table import simulate
    from .methods.subdata.iboss import iboss
    from .methods.subdata.optimal.fit import subsample
    from .methods.subdata.select import select
    from .methods.subdata.update import update_subdata
    from .results.comparison import compare
    from .results.storage import load
    from .sources.csv.source import csv
    from .sources.delta.table import delta
    from .sources.iceberg import iceberg
    from .sources.parquet.folder import parquet

__all__ = [
    "RepeatedRowsError", "SubdataError", "SubdataWarning", "__version__", "compare", "csv", "debiased", "delta",
    "experiment", "glm", "glm_by", "iboss", "iceberg", "jackknife", "load", "multinomial", "parquet", "penalized",
    "quantreg", "score_test", "select", "simulate", "stats", "subsample", "update_subdata",
]  # fmt: skip

# Each is imported at its first use, so that a worker loads only what its task needs.
_MODULE_OF = {
    "csv": ".sources.csv.source",
    "debiased": ".methods.debiased.fit",
    "delta": ".sources.delta.table",
    "experiment": ".methods.experiment.fit",
    "glm": ".methods.glm.fit",
    "glm_by": ".methods.glm.by_group.fit",
    "iboss": ".methods.subdata.iboss",
    "iceberg": ".sources.iceberg",
    "jackknife": ".methods.jackknife.fit",
    "compare": ".results.comparison",
    "load": ".results.storage",
    "multinomial": ".methods.multinomial.fit",
    "quantreg": ".methods.quantile.fit",
    "parquet": ".sources.parquet.folder",
    "penalized": ".methods.penalized.fit",
    "score_test": ".methods.debiased.score_test",
    "select": ".methods.subdata.select",
    "simulate": ".methods.simulate.table",
    "subsample": ".methods.subdata.optimal.fit",
    "update_subdata": ".methods.subdata.update",
}


def __getattr__(name: str) -> object:
    if name == "stats":
        return importlib.import_module(".stats", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_MODULE_OF[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
