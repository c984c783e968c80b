"""What each command does."""

import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import SubdataError, SubdataWarning, as_list
from ..kernels.families.catalogue import SPARSE_FAMILIES
from ..kernels.solvers.tuning import RULES
from ..methods.debiased.fit import debiased
from ..methods.debiased.score_test import score_test
from ..methods.experiment.fit import experiment
from ..methods.glm.by_group.fit import glm_by
from ..methods.glm.fit import glm
from ..methods.jackknife.fit import jackknife
from ..methods.multinomial.fit import multinomial
from ..methods.penalized.fit import penalized
from ..methods.quantile.fit import quantreg
from ..methods.simulate.table import simulate
from ..methods.subdata.iboss import iboss
from ..methods.subdata.optimal.fit import subsample
from ..methods.subdata.select import select
from ..methods.subdata.update import SETTINGS_FILE, selection_settings, update_subdata
from ..redaction import without_secrets
from ..results.comparison import compare
from ..results.display import html
from ..results.display.text import formatted
from ..results.fits.debiased import ADJUSTMENTS
from ..results.fits.regression import Fit
from ..results.result import Result
from ..results.storage import load
from ..sources.files.writing import write_file
from . import options
from .config import Settings, UsageError, require
from .demo import demo
from .inputs import open_input
from .outputs import flat, output_location, printed, refuse_doubted, write_output, write_result
from .sessions import asked_session
from .statistics import number_or_text, parse_metrics, parse_statistic
from .update import update


def _numbers(values: Any) -> Any:
    return list(map(number_or_text, values)) if isinstance(values, list) else values


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "statistics": lambda texts: list(map(parse_statistic, as_list(texts))),
    "metrics": parse_metrics,
    "coef": _numbers,
    "shares": lambda shares: {arm: number_or_text(share) for arm, share in shares.items()},
    "q": lambda q: number_or_text(q[0]) if isinstance(q, list) and len(q) == 1 else _numbers(q),
    "at": lambda at: {name: each.split(",") if isinstance(each, str) else each for name, each in at.items()},
}


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    options: list[str]
    run: Callable[[Settings], None]
    # For the help: whose defaults the options have, and where their choices and meanings are not the usual ones.
    function: Callable[..., Any] | None = None
    choices: Mapping[str, Collection[str]] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)


def _parameters(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def _arguments(method: Callable[..., Any], settings: Settings) -> Settings:
    for name, parameter in list(inspect.signature(method).parameters.items())[1:]:
        if parameter.default is parameter.empty:
            require(settings, name)
    arguments = {name: settings[name] for name in _parameters(method) if name in settings}
    # These flags take a list for other methods.
    for name in ["by"] * ("blocks" in _parameters(method)) + ["adjust"] * (method is debiased):
        if isinstance(arguments.get(name), list):
            if len(arguments[name]) != 1:
                raise UsageError(f"--{name} takes one {'column' if name == 'by' else 'value'} here.")
            [arguments[name]] = arguments[name]
    return arguments | {name: parse(arguments[name]) for name, parse in _PARSERS.items() if name in arguments}


def _fit(method: Callable[..., Result], settings: Settings) -> None:
    arguments = _arguments(method, settings)
    # These results are saved with their rows.
    data = open_input(settings, copies_rows=method in (iboss, subsample) and "output" in settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SubdataWarning)  # The summary has them.
        result = method(data, **arguments)
    text = printed(result, settings)
    refuse_doubted(result, settings, text)
    if "output" in settings:
        write_result(result, settings)
    print(text)


def _select(settings: Settings) -> None:
    arguments = _arguments(select, settings)
    output = require(settings, "output")
    is_exact = arguments.get("method", "iboss") == "iboss"
    if settings.get("update"):
        if not is_exact or output.lower().endswith(".csv"):
            raise UsageError("--update needs --method iboss and a Parquet folder as --output.")
        entered = update_subdata(
            open_input(settings, copies_rows=True), **_arguments(update_subdata, settings | {"path": output})
        )
        print(f"{entered:,} rows entered the subdata in {without_secrets(output)}")
        return
    # With these beside them, the rows can be updated later.
    defaults = {name: each.default for name, each in inspect.signature(select).parameters.items()}
    used = defaults | arguments
    beside = {SETTINGS_FILE: selection_settings(used["columns"], used["k"], used["key"], used["seed"])}
    write_output(
        select(open_input(settings, copies_rows=True), **arguments),
        output_location(settings),
        beside if is_exact else None,
    )
    print(f"Wrote the subdata to {without_secrets(output)}")


def _glm_by(settings: Settings) -> None:
    arguments = _arguments(glm_by, settings)
    output = require(settings, "output")
    write_output(glm_by(open_input(settings), **arguments), output_location(settings))
    print(f"Wrote the groups' fits to {without_secrets(output)}")


def _loaded(model: str, settings: Settings) -> Fit:
    fit = load(model, storage_options=settings.get("storage_options"))
    if not isinstance(fit, Fit):
        raise SubdataError(f"{model!r} holds no regression, which this command needs. Give a fitted model.")
    refuse_doubted(fit, settings)
    return fit


def _predict(settings: Settings) -> None:
    model = require(settings, "model")
    output = require(settings, "output")
    data = open_input(settings, copies_rows=True)
    fit = _loaded(model, settings)
    write_output(fit.predict(data, **_arguments(fit.predict, settings)), output_location(settings))
    print(f"Wrote the predictions to {without_secrets(output)}")


def _average(name: str, settings: Settings) -> None:
    method = getattr(_loaded(require(settings, "model"), settings), name)
    _show(method(open_input(settings), **_arguments(method, settings)), settings)


def _contrast(settings: Settings) -> None:
    fit = _loaded(require(settings, "model"), settings)
    _show(fit.contrast(require(settings, "contrasts"), **_arguments(fit.contrast, settings)), settings)


def _anova(settings: Settings) -> None:
    _show(_loaded(require(settings, "model"), settings).anova(), settings)


def _show(table: pd.DataFrame, settings: Settings) -> None:
    print(formatted(table).to_string(index_names=table.index.nlevels > 1))
    if "output" in settings:
        write_output(flat(table), output_location(settings))


def _compare(settings: Settings) -> None:
    models = as_list(require(settings, "models"))
    comparison = compare({without_secrets(model): _loaded(model, settings) for model in models})
    print(comparison)
    if "output" in settings:
        write_file(output_location(settings), html.page("Comparison of fits", comparison.to_html()).encode())


def _simulate(settings: Settings) -> None:
    arguments = _arguments(simulate, settings)
    output = require(settings, "output")
    write_output(
        simulate(require(settings, "case"), spark=asked_session(settings), **arguments), output_location(settings)
    )
    print(f"Wrote {arguments['n']:,} rows to {without_secrets(output)}")


_READING = [*options.INPUT, *options.RUNNING]
_PRINTING = ["table_format", "exponentiate", "explain"]
_OF_SAVED_MODELS = ["storage_options", "strict", *options.OUTPUT]
_IN_BLOCKS = {"by": "column whose values make the blocks"}
_SPARSE = {"family": SPARSE_FAMILIES}
_FLIGHTS = "--input flights.csv"


def _fit_command(
    method: Callable[..., Result],
    description: str,
    example: str,
    choices: Mapping[str, Collection[str]] | None = None,
    meanings: Mapping[str, str] | None = None,
) -> Command:
    names = [*_READING, *_parameters(method), *options.OUTPUT, *_PRINTING]
    meanings = (_IN_BLOCKS if "blocks" in names else {}) | dict(meanings or {})
    run = functools.partial(_fit, method)
    return Command(description, f"{_FLIGHTS} {example}", names, run, method, choices or {}, meanings)


COMMANDS = {
    "glm": _fit_command(
        glm,
        "a generalised linear model on all rows, with any absorbed effects and instruments",
        "--formula 'arr_delay ~ hour + origin' --cov hc1 --output fit",
    ),
    "glm-by": Command(
        "a generalised linear model for each group",
        f"{_FLIGHTS} --formula 'arr_delay ~ hour' --by origin --cov hc1 --output fits.csv",
        [*_READING, *_parameters(glm_by), *options.OUTPUT],
        _glm_by,
        glm_by,
    ),
    "multinomial": _fit_command(
        multinomial,
        "a multinomial logit, for a response with several outcomes",
        "--formula 'origin ~ hour' --reference JFK",
        {"cov": ("model", "hc0", "hc1")},
    ),
    "quantreg": _fit_command(
        quantreg,
        "a linear model of one quantile or several",
        "--formula 'air_time ~ distance' --q 0.5 0.9",
        {"cov": ("hc0", "hc1")},
    ),
    "select": Command(
        "choose k informative rows",
        f"{_FLIGHTS} --columns dep_delay distance --k 500 --key id --output kept",
        [*_READING, *_parameters(select), *options.OUTPUT, "update"],
        _select,
        select,
        meanings=_IN_BLOCKS,
    ),
    "iboss": _fit_command(
        iboss,
        "least squares on selected rows",
        "--formula 'air_time ~ distance' --k 500 --key id",
        {"cov": ("model", "hc0", "hc1", "hc2", "hc3")},
    ),
    "subsample": _fit_command(
        subsample,
        "a generalised linear model on an optimal subsample",
        "--formula 'I(arr_delay > 60) ~ hour' --family binomial --k 1000 --key id",
    ),
    "penalized": _fit_command(
        penalized,
        "lasso, elastic net, ridge, SCAD or MCP by split and conquer",
        "--formula 'arr_delay ~ hour + day + distance' --penalty scad --blocks 5",
        _SPARSE | {"lam": RULES},
        {"lam": "strength of the penalty, as a number or a rule"},
    ),
    "debiased": _fit_command(
        debiased,
        "p-values and intervals for a sparse high-dimensional model",
        "--formula 'arr_delay ~ hour + day + distance' --adjust bh",
        _SPARSE | {"method": ("nodewise", "min-variance"), "adjust": ADJUSTMENTS},
        {"method": "how the bias is corrected", "adjust": "how p-values allow for the number of terms"},
    ),
    "score-test": _fit_command(
        score_test,
        "test one term of a sparse high-dimensional model",
        "--formula 'arr_delay ~ hour + day + distance' --term day",
        _SPARSE,
    ),
    "jackknife": _fit_command(
        jackknife,
        "statistics with standard errors, from subsamples",
        "--statistics 'mean(arr_delay)' 'corr(dep_delay, arr_delay)' --by origin",
    ),
    "experiment": Command(
        "compare the arms of a randomised experiment",
        "--input events.csv --arm variant --control A --unit user --metrics 'per_unit(revenue)'",
        [*_READING, *_parameters(experiment), *options.OUTPUT, *_PRINTING],
        functools.partial(_fit, experiment),
        experiment,
    ),
    "update": Command(
        "add new rows to a saved model, without reading the earlier ones. With no --output, the model is replaced",
        "--model fit --input today.csv --batch 2013-12-31",
        [*_READING, "model", "batch", *options.OUTPUT, *_PRINTING],
        update,
    ),
    "predict": Command(
        "add a saved model's predictions to rows",
        f"--model fit {_FLIGHTS} --interval confidence --output scored",
        [*_READING, "model", "interval", "level", "column", *options.OUTPUT],
        _predict,
        Fit.predict,
    ),
    "margins": Command(
        "a saved model's average effects over rows",
        f"--model fit {_FLIGHTS} --variables hour",
        [*_READING, "model", "variables", "by", "at", "level", *options.OUTPUT],
        functools.partial(_average, "margins"),
        Fit.margins,
    ),
    "means": Command(
        "a saved model's average predictions over rows",
        f"--model fit {_FLIGHTS} --at hour=6,12,18 --by origin",
        [*_READING, "model", "at", "by", "level", *options.OUTPUT],
        functools.partial(_average, "means"),
        Fit.means,
    ),
    "contrast": Command(
        "functions of a saved model's terms",
        "--model fit --contrasts 'origin[T.JFK] - origin[T.LGA]'",
        ["model", "contrasts", "level", *_OF_SAVED_MODELS],
        _contrast,
        Fit.contrast,
    ),
    "anova": Command("test each of a saved model's terms", "--model fit", ["model", *_OF_SAVED_MODELS], _anova),
    "compare": Command(
        "saved models side by side", "--models fit other --output both.html", ["models", *_OF_SAVED_MODELS], _compare
    ),
    "simulate": Command(
        "write one of the papers' simulated tables",
        "--case t2 --n 10000 --p 5 --coef 1 -1 --output simulated",
        [
            "case",
            *(name for name in _parameters(simulate) if name != "spark"),
            "engine",
            "master",
            "storage_options",
            *options.OUTPUT,
        ],
        _simulate,
        simulate,
        _SPARSE,
    ),
    "demo": Command(
        "run each of the five papers' methods",
        "--data-only --output lake/flights",
        ["engine", "data_only", *options.OUTPUT],
        demo,
    ),
}
