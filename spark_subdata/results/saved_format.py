"""What a saved file calls each class and field.

The names on the file's side are the format, and never change. After renaming an attribute, say so here with a
keyword: ``name_in_file="new_attribute"``. Adding or removing a field takes a new ``FORMAT_VERSION``. An older file
lacks the added ones, so each has a default in its class that means what such a file meant.
"""

from ..design.columns.kinds import Kind
from ..design.encoding.terms import Design, Part
from ..design.syntax.expressions import Expression
from ..design.syntax.formula import Formula
from ..design.syntax.variables import Variable
from ..kernels.families.base import Family
from ..kernels.families.catalogue import restore_family
from ..kernels.likelihood.observations import Totals
from .error_shape import ErrorShape
from .estimates import Aliasing, Estimates
from .fits.absorbed import AbsorbedFit
from .fits.debiased import DebiasedFit
from .fits.experiment import ExperimentResult
from .fits.glm import GlmFit
from .fits.jackknife import GroupEstimates, JackknifeResult
from .fits.penalized import PathSummary, PenalizedFit
from .fits.regression import Fit
from .fits.score_test import ScoreTest
from .fits.stacked import MultinomialFit, QuantileFit
from .fits.subdata import SubdataFit, SubsampleFit
from .history import Fingerprint, MeatDrift, MomentHistory, PastRows, PenaltySettings, RegressionHistory
from .instruments import Instruments
from .reaches import Reaches
from .satterthwaite import Satterthwaite
from .stack import Stack
from .storage.codec import SavedRecord, register


def _fields(*unchanged: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in unchanged} | renamed


def _result(tag: str, kind: type, fields: dict[str, str]) -> SavedRecord:
    return SavedRecord(tag, kind, fields, is_result=True)


_RESULT = _fields(
    "title", "n_rows", "n_dropped", "passes", "warnings", "route", "notes", "event", explanation="_explanation"
)
_CLUSTERED = _RESULT | _fields("cluster_columns", "cluster_counts")
_FIT = _CLUSTERED | _fields("formula", "design", "estimates", "family", "offset", input_units="_input_units")
_HISTORY = _fields(history="_history")
_GLM_FIT = (
    _FIT
    | _HISTORY
    | _fields("cov_type", "combine", "blocks", "converged", "scale", "deviance", "null_deviance", "log_likelihood")
    | _fields("estimated_dispersion", "dispersion_error", instruments="_instruments")
)
_ABSORBED_FIT = _GLM_FIT | _fields(
    "absorbed", "effect_columns", "level_counts", "parameters", "n_singletons", "n_separated", "within_r_squared",
    saved_effects="_kept_effects",
)  # fmt: skip
_STACKED_FIT = _FIT | _fields("stack", "cov_type", "converged")
_SUBDATA_FIT = _FIT | _fields(
    "method", "k", "sigma", "adjusted_intercept", "d_efficiency", "lack_of_fit_p", "blocks", "cov_type",
    "plotted_terms", "subdata_points", "sample_points", saved_rows="_rows_in_arrow",
)  # fmt: skip
_SUBSAMPLE_FIT = _FIT | _fields(
    "draw_estimates", "k", "pilot_size", "uniform_rows", "converged", saved_rows="_rows_in_arrow"
)
_PENALIZED_FIT = _FIT | _HISTORY | _fields(
    "penalty", "rule", "lams", "blocks", "vote", "refitted", "vote_counts", "false_selection_bound", "path_summary",
    "inference", "cov_type", "candidates",
)  # fmt: skip
_DEBIASED_FIT = _FIT | _fields(
    "method", "pilot", "adjust", "blocks", "sparsity", "nodes", "std_errors", "joint_cov", "max_statistics", "cutoff",
    "term_df",
)  # fmt: skip
_SCORE_TEST = _CLUSTERED | _fields("formula", "term", "value", "statistic", "blocks", "df")
_JACKKNIFE = (
    _RESULT
    | _HISTORY
    | _fields("names", "by", "groups", "device", "gpu_addresses", "cluster_columns", "between_groups")
)
_PART = _fields(
    "label",
    "expression",
    "width",
    "levels",
    "level_labels",
    "omitted",
    "entry_names",
    "reference",
    "centre",
    "variable",
)
_ESTIMATES = _fields(
    "origin", "coef", "covered", "cov", "df", "basis", "withheld", "aliasing", "effective_clusters", "satterthwaite"
)
_PATH_SUMMARY = _fields("lams", "scores", "score_errors", "sizes", "chosen", "columns", "coefficients")
_GROUP_ESTIMATES = _fields(
    "label", "rows", "size", "estimate", "plain", "cov", "values", "shape", "clusters", "reaches"
)
_EXPERIMENT = _RESULT | _fields(
    "arm",
    "control",
    "unit",
    "by",
    "adjust",
    "level",
    unit_counts="_unit_counts",
    null_counts="_null_counts",
    rows="_rows",
)
_PAST_ROWS = _fields(
    "origin", "coef", "totals", "deviance", "pearson", "gradient", "expected", "observed", "meat", "score_powers",
    "high_leverage_rows", "meat_drift", "third", "lag", "squared_lag", "steepness",
)  # fmt: skip
_REGRESSION_HISTORY = _fields(
    "formula", "weight", "offset", "frequency", "missing", "seed", "past", "batches", "probe", "findings", "separated",
    "penalty",
)  # fmt: skip
_MOMENT_HISTORY = _fields(
    "calls", "missing", "input_units", "levels", "centres", "products", "binary_inputs", "batches"
)
_INSTRUMENTS = _fields(
    "endogenous", "names", "slopes", "cov", "structural_cov", "overlaps", "estimate", "df", "is_clustered", "is_robust"
)
_VARIABLE = _fields("label", "expression", "kind", "reference", "is_boolean", "centre", "bins", "weights", "declared")

register([
    _result("Fit", Fit, _FIT),
    _result("GlmFit", GlmFit, _GLM_FIT),
    _result("AbsorbedFit", AbsorbedFit, _ABSORBED_FIT),
    SavedRecord("SubdataFit", SubdataFit, _SUBDATA_FIT, SubdataFit._with_rows, is_result=True),
    SavedRecord("SubsampleFit", SubsampleFit, _SUBSAMPLE_FIT, SubsampleFit._with_rows, is_result=True),
    _result("MultinomialFit", MultinomialFit, _STACKED_FIT | _fields("deviance", "null_deviance")),
    _result("QuantileFit", QuantileFit, _STACKED_FIT | _fields("q")),
    _result("PenalizedFit", PenalizedFit, _PENALIZED_FIT),
    _result("DebiasedFit", DebiasedFit, _DEBIASED_FIT),
    _result("ScoreTest", ScoreTest, _SCORE_TEST),
    _result("JackknifeResult", JackknifeResult, _JACKKNIFE),
    _result("ExperimentResult", ExperimentResult, _EXPERIMENT),
    SavedRecord("Instruments", Instruments, _INSTRUMENTS),
    SavedRecord("Stack", Stack, _fields("name", "responses", "origin", "reference")),
    SavedRecord("Reaches", Reaches, _fields("below", "above")),
    SavedRecord("Design", Design, _fields("terms", "intercept", "booleans")),
    SavedRecord("Part", Part, _PART),
    SavedRecord("Expression", Expression, _fields("kind", "value", "arguments")),
    SavedRecord("Estimates", Estimates, _ESTIMATES),
    SavedRecord("Aliasing", Aliasing, _fields("directions", "scales")),
    SavedRecord("Satterthwaite", Satterthwaite, _fields("whitening", "seen", "own", "shared", "overlap")),
    SavedRecord("Family", Family, _fields("name", "power", "dispersion", link="link_name"), restore_family),
    SavedRecord("PathSummary", PathSummary, _PATH_SUMMARY),
    SavedRecord("GroupEstimates", GroupEstimates, _GROUP_ESTIMATES),
    SavedRecord("ErrorShape", ErrorShape, _fields("skewness", "df", "trials")),
    SavedRecord("RegressionHistory", RegressionHistory, _REGRESSION_HISTORY),
    SavedRecord("MomentHistory", MomentHistory, _MOMENT_HISTORY),
    SavedRecord("PastRows", PastRows, _PAST_ROWS),
    SavedRecord("MeatDrift", MeatDrift, _fields("trace", "change", "gradient", "curvature")),
    SavedRecord("Fingerprint", Fingerprint, _fields("rows", "sums", "sizes", "name")),
    SavedRecord("PenaltySettings", PenaltySettings, _fields("gamma", "l1_ratio", "unpenalized", "cov")),
    SavedRecord("Totals", Totals, _fields("rows", "weight", "response", "offset", "likelihood_constant")),
    SavedRecord("Formula", Formula, _fields("response", "terms", "intercept", "doubts", "event", "labels")),
    SavedRecord("Variable", Variable, _VARIABLE),
    SavedRecord("Kind", Kind, _fields("name"), lambda name: Kind[name]),
])  # fmt: skip
