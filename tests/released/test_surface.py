"""Programs written against a release keep working. The files of ``RELEASES`` list what each offered."""

import importlib
import json

import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.released import surface
from tests.results.examples import example_frame, example_results
from tests.tables import DATA

RELEASES = {
    commit: json.loads((DATA / path).read_text())
    for commit, path in {"5e7a93e": "released-surface.json", "43b8106": "format-3/surface.json"}.items()
}


def for_each(part):
    """Run a test for every name in this part of every release."""
    entries = [(commit, *entry) for commit, release in RELEASES.items() for entry in release.get(part, {}).items()]
    return pytest.mark.parametrize(
        ("name", "released"),
        [pytest.param(name, released, id=f"{commit} {name}") for commit, name, released in entries],
    )


# Defaults that changed to correct a wrong result: refitting by default undid ridge. None means True for the rest.
CORRECTED_DEFAULTS = {("refit", "KEYWORD_ONLY", "True"): ["refit", "KEYWORD_ONLY", "None"]}


def assert_takes_the_same_calls(today, released):
    released = [CORRECTED_DEFAULTS.get(tuple(parameter), parameter) for parameter in released]
    positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
    assert today[: len(positional)] == positional
    assert [parameter for parameter in released if parameter not in today] == []
    assert [each for each in today if each not in released and each[2] == surface.REQUIRED] == []


def test_every_name_is_still_exported():
    assert {name for release in RELEASES.values() for name in release["names"]} <= set(sd.__all__)
    assert issubclass(sd.SubdataError, ValueError)
    assert issubclass(sd.SubdataWarning, UserWarning)


@for_each("functions")
def test_every_function_takes_the_same_arguments(name, released):
    assert_takes_the_same_calls(surface.functions()[name], released)


@for_each("commands")
def test_every_flag_and_config_key_is_still_taken(name, released, capsys):
    today = surface.commands()[name]
    with pytest.raises(SystemExit):
        main([name, "--help"])
    flags = capsys.readouterr().out.replace(",", " ").split()
    for option, types in released.items():
        assert "--" + option.replace("_", "-") in flags
        assert set(types) <= set(today[option])


@for_each("stages")
def test_every_stage_keeps_its_class_path_and_params(name, released):
    today = surface.stages()[name]
    module, _, class_name = released["path"].rpartition(".")
    assert today["path"] == released["path"]
    assert getattr(importlib.import_module(module), class_name).__name__ == name
    assert set(released["params"]) <= set(today["params"])
    assert set(released["accessors"]) <= set(today["accessors"])


@pytest.fixture(scope="module")
def results():
    return example_results()


@for_each("results")
def test_every_result_keeps_its_members_columns_and_terms(results, name, released):
    today = surface.comparison(results) if name == "compare" else surface.result(results[name])
    assert set(released["members"]) <= set(today["members"])
    assert today["columns"][: len(released["columns"])] == released["columns"]
    assert today["index_names"] == released["index_names"]
    assert today["terms"] == released["terms"]
    for method, parameters in released["methods"].items():
        assert_takes_the_same_calls(today["methods"][method], parameters)


@for_each("derived_tables")
def test_every_derived_table_keeps_its_labels(results, name, released):
    index_names, columns = surface.derived_tables(results, example_frame())[name]
    assert [index_names, columns[: len(released[1])]] == released


def test_the_tables_and_tests_that_a_fit_hands_out_keep_their_labels(results):
    fit = results["penalized"]
    assert list(fit.conf_int().columns) == ["ci_low", "ci_high"]
    assert list(fit.path.columns) == ["lam", "score", "terms"]
    assert fit.votes.name == "votes"
    assert results["debiased"].p_adjusted().name == "p_adjusted"
    assert {"statistic", "p_value", "df", "distribution"} <= set(vars(fit.wald_test("x1")))
