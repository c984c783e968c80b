"""Regression and estimation with valid standard errors on tables too large for one machine."""

import importlib
from typing import TYPE_CHECKING

from .doubts import (
    BiasWarning,
    ClusterWarning,
    ConvergenceWarning,
    DroppedRowsWarning,
    DroppedTermsWarning,
    ExperimentWarning,
    InputWarning,
    InstrumentWarning,
    LackOfFitWarning,
    MissingResultWarning,
    SeparationWarning,
    SmallSampleWarning,
    UsageWarning,
    ValidityWarning,
    VarianceWarning,
)
from .errors import RepeatedRowsError, SubdataError, SubdataWarning
from .version import __version__

if TYPE_CHECKING:
    from . import datasets, stats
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
    from .results.comparison import Comparison, compare
    from .results.fits.absorbed import AbsorbedFit
    from .results.fits.debiased import DebiasedFit
    from .results.fits.experiment import ExperimentResult
    from .results.fits.glm import GlmFit
    from .results.fits.jackknife import JackknifeResult
    from .results.fits.penalized import PenalizedFit
    from .results.fits.regression import Fit
    from .results.fits.score_test import ScoreTest
    from .results.fits.stacked import MultinomialFit, QuantileFit
    from .results.fits.subdata import SubdataFit, SubsampleFit
    from .results.inference import WaldTest
    from .results.result import Result
    from .results.storage import load
    from .sources.csv.source import csv
    from .sources.delta.table import delta
    from .sources.iceberg import iceberg
    from .sources.parquet.folder import parquet

__all__ = [
    "AbsorbedFit", "BiasWarning", "ClusterWarning", "Comparison", "ConvergenceWarning", "DebiasedFit",
    "DroppedRowsWarning", "DroppedTermsWarning", "ExperimentResult", "ExperimentWarning", "Fit", "GlmFit",
    "InputWarning", "InstrumentWarning", "JackknifeResult", "LackOfFitWarning", "MissingResultWarning",
    "MultinomialFit", "PenalizedFit", "QuantileFit", "RepeatedRowsError", "Result", "ScoreTest", "SeparationWarning",
    "SmallSampleWarning", "SubdataError", "SubdataFit", "SubdataWarning", "SubsampleFit", "UsageWarning",
    "ValidityWarning", "VarianceWarning", "WaldTest", "__version__", "compare", "csv", "datasets", "debiased", "delta",
    "experiment", "glm", "glm_by", "iboss", "iceberg", "jackknife", "load", "multinomial", "parquet", "penalized",
    "quantreg", "score_test", "select", "simulate", "stats", "subsample", "update_subdata",
]  # fmt: skip

# Each is imported at its first use, so that a worker loads only what its task needs.
_MODULE_OF = {
    "AbsorbedFit": ".results.fits.absorbed",
    "Comparison": ".results.comparison",
    "DebiasedFit": ".results.fits.debiased",
    "ExperimentResult": ".results.fits.experiment",
    "Fit": ".results.fits.regression",
    "GlmFit": ".results.fits.glm",
    "JackknifeResult": ".results.fits.jackknife",
    "MultinomialFit": ".results.fits.stacked",
    "PenalizedFit": ".results.fits.penalized",
    "QuantileFit": ".results.fits.stacked",
    "Result": ".results.result",
    "ScoreTest": ".results.fits.score_test",
    "SubdataFit": ".results.fits.subdata",
    "SubsampleFit": ".results.fits.subdata",
    "WaldTest": ".results.inference",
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
    if name in ("datasets", "stats"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_MODULE_OF[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
