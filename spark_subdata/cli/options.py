"""Every command's options. One table serves the flags, the config files and the help."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass

from ..kernels.families.catalogue import FAMILIES
from ..methods.simulate.cases import CASES
from ..methods.subdata.request import METHODS


@dataclass(frozen=True)
class Option:
    help: str
    # The types a config file may give. A flag's text becomes the first of them that fits.
    types: tuple[type, ...] = (str,)
    # For the help. A command may have its own choices, and a function's argument has that function's default.
    choices: Collection[str] = ()
    default: str | None = None


_NUMBER = (float, int)
_WHOLE = (int,)
_SWITCH = (bool,)
_NAMES = (list, str)

INPUT = {
    "input": Option("paths or patterns of the data", _NAMES),
    "table": Option("name of a catalog table, instead of --input"),
    "format": Option("parquet, csv, delta, iceberg or any Spark format (default: from the path)"),
    "option": Option("reader option as KEY=VALUE; repeat for more", (dict,)),
    "where": Option("Spark SQL condition that rows must meet"),
    "version": Option("version of a Delta table", _WHOLE),
    "timestamp": Option(
        "time at which to read a Delta table, such as '2024-01-31 23:59:00'", (str, datetime.datetime, datetime.date)
    ),
    "snapshot": Option("snapshot id, tag or branch of an Iceberg table", (int, str)),
    "storage_options": Option("an object store's keys, region or endpoint as KEY=VALUE; repeat for more", (dict,)),
}
SAVED = {
    "model": Option("a saved model, or the folder that a job wrote it to"),
    "models": Option("saved models, or the folders that jobs wrote them to", _NAMES),
    "batch": Option("a name for the new rows, such as their date", (str, int, datetime.date)),
}
RUNNING = {
    "engine": Option(
        "what runs the work; auto starts Spark only where the input needs it",
        choices=("auto", "local", "spark"),
        default="auto, or spark under jobs/",
    ),
    "master": Option("Spark master, when not run by spark-submit"),
    "strict": Option("on any doubt about the result's validity, write nothing and exit with 5", _SWITCH),
}
OUTPUT = {"output": Option("where to write"), "overwrite": Option("replace an existing output", _SWITCH)}
JOB = {
    "table_format": Option("format of the coefficient table", choices=("csv", "parquet"), default="csv"),
    "update": Option("fold the input into the subdata already at --output", _SWITCH),
    "exponentiate": Option("print odds or rate ratios, of a regression with a logit or log link", _SWITCH),
    "explain": Option("also print the route, the plan, each pass and why no faster plan ran", _SWITCH),
    "data_only": Option("only write the flights to --output as Parquet", _SWITCH),
}
# Passed to the method under the same name.
METHOD = {
    "formula": Option("the model, such as 'y ~ x1 + log(x2)'"),
    "columns": Option("columns to select on", _NAMES),
    "k": Option("rows to select", _WHOLE),
    "method": Option("how the rows are selected", choices=METHODS),
    "select_on": Option("columns to select on, instead of the terms", _NAMES),
    "key": Option("columns that identify a row", _NAMES),
    "alpha": Option("share of leverage in shrinkage-leverage", _NUMBER),
    "weighted": Option("weigh leverage samples by inverse probability", _SWITCH),
    "weight_column": Option("name of the weight column that random methods add"),
    "adjust_intercept": Option("take the intercept from the means of all rows", _SWITCH),
    "family": Option("distribution of the response", choices=FAMILIES),
    "link": Option(
        "link function, if not the family's own",
        choices=dict.fromkeys(link.name for kind in FAMILIES.values() for link in kind.links),
    ),
    "power": Option("variance power of the tweedie family (default: 1.5)", _NUMBER),
    "dispersion": Option("dispersion of the negative_binomial family, which glm estimates if it is not given", _NUMBER),
    "reference": Option("the outcome that the others are compared with (default: the lowest)", (str, int, float, bool)),
    "q": Option("one quantile or several, between 0 and 1", (list, float)),
    "weights": Option("column of weights"),
    "freq_weights": Option("column of how many identical rows each row stands for"),
    "offset": Option("column or expression added to the linear predictor"),
    "cov": Option("kind of standard error", choices=("model", "hc0", "hc1", "hc2", "hc3", "cr2")),
    "cluster": Option("column whose values make the clusters; the exact fits and jackknife also take two", _NAMES),
    "inference": Option("how p-values allow for the selection", choices=("adjusted", "split", "assumed")),
    "combine": Option("how the rows make one fit", choices=("exact", "average", "weighted")),
    "penalty": Option("kind of penalty", choices=("lasso", "elasticnet", "ridge", "scad", "mcp")),
    "lam": Option("strength of the pilot's penalty", (float, int, str)),
    "gamma": Option("concavity of scad or mcp (default: 3.7 or 3)", _NUMBER),
    "l1_ratio": Option("share of the lasso in the elastic net (default: 0.5)", _NUMBER),
    "unpenalized": Option("terms that are always in the model", _NAMES),
    "vote": Option("share of the blocks that a term must exceed", _NUMBER),
    "refit": Option("refit the selected terms without penalty (default: unless it is ridge)", _SWITCH),
    "folds": Option("cross-validation folds", _WHOLE),
    "terms": Option("debias only these terms", _NAMES),
    "pilot_size": Option("rows of the pilot (default: a fifth of k)", _WHOLE),
    "pilot": Option("the sparse fit that is corrected", choices=("refit", "lasso", "scad", "mcp")),
    "adjust": Option("columns that were measured before the assignment", _NAMES),
    "arm": Option("column that says which arm a row is in"),
    "control": Option("that column's value for the control", (str, int, float, bool)),
    "unit": Option("columns that identify what was randomised", _NAMES),
    "metrics": Option("for example 'revenue=per_unit(revenue)' 'quantile(ms, 0.95)'", (list, str, dict)),
    "shares": Option("an arm's planned share as ARM=SHARE; repeat for each", (dict,)),
    "variables": Option("columns whose effects are wanted", _NAMES),
    "at": Option("values to give every row, as COLUMN=VALUE,VALUE; repeat for more", (dict,)),
    "contrasts": Option("for example 'origin[T.JFK] - origin[T.LGA]'", (list, str, dict)),
    "bootstrap": Option("draws of the multiplier bootstrap", _WHOLE),
    "lam_node": Option("nodewise lambda, or the bound on correlations", _NUMBER),
    "peak": Option("second bound of the min-variance method", _NUMBER),
    "term": Option("the term to test"),
    "value": Option("its value under the null hypothesis", _NUMBER),
    "statistics": Option("for example 'mean(x)' 'corr(x, log(y))'", _NAMES),
    "size": Option("rows per subsample (default: 2000)", _WHOLE),
    "subsamples": Option("number of subsamples, or 'all' for every row (default: up to 100)", (int, str)),
    "precision": Option("largest standard error wanted", _NUMBER),
    "device": Option("where the subsamples are jackknifed", choices=("auto", "cpu", "gpu")),
    "interval": Option("kind of interval to add", choices=("confidence", "prediction")),
    "level": Option("coverage of the interval", _NUMBER),
    "column": Option("name of the prediction column"),
    "case": Option("which of the papers' designs", choices=CASES),
    "n": Option("rows", _WHOLE),
    "p": Option("covariates", _WHOLE),
    "coef": Option("true slopes, which are padded with zeros", (list,)),
    "intercept": Option("true intercept", _NUMBER),
    "sigma": Option("standard deviation of the noise", _NUMBER),
    "blocks": Option("number of random blocks, or 'stored'", (int, str)),
    "by": Option("columns whose values make the groups", _NAMES),
    "seed": Option("seed of all randomness", _WHOLE),
    "missing": Option("what to do with rows that have a null", choices=("drop", "raise")),
}
ALL = INPUT | SAVED | RUNNING | OUTPUT | JOB | METHOD
