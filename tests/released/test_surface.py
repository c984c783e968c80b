"""Programs written against a release keep working. ``data/released-surface.json`` lists what it offered."""

import importlib
import json

import pytest

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.released import surface
from tests.results.examples import example_results
from tests.tables import DATA

RELEASED = json.loads((DATA / "released-surface.json").read_text())


# Defaults that changed to correct a wrong result: refitting by default undid ridge. None means True for the rest.
CORRECTED_DEFAULTS = {("refit", "KEYWORD_ONLY", "True"): ["refit", "KEYWORD_ONLY", "None"]}


def assert_takes_the_same_calls(today, released):
    released = [CORRECTED_DEFAULTS.get(tuple(parameter), parameter) for parameter in released]
    positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
    assert today[: len(positional)] == positional
    assert [parameter for parameter in released if parameter not in today] == []
    assert [each for each in today if each not in released and each[2] == surface.REQUIRED] == []


def test_every_name_is_still_exported():
    assert set(RELEASED["names"]) <= set(sd.__all__)
    assert issubclass(sd.SubdataError, ValueError)
    assert issubclass(sd.SubdataWarning, UserWarning)


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_every_function_takes_the_same_arguments(name):
    assert_takes_the_same_calls(surface.functions()[name], RELEASED["functions"][name])


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_flag_and_config_key_is_still_taken(command, capsys):
    today = surface.commands()[command]
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = capsys.readouterr().out.replace(",", " ").split()
    for option, types in RELEASED["commands"][command].items():
        assert "--" + option.replace("_", "-") in flags
        assert set(types) <= set(today[option])


@pytest.mark.parametrize("name", RELEASED["stages"])
def test_every_stage_keeps_its_class_path_and_params(name):
    today, released = surface.stages()[name], RELEASED["stages"][name]
    module, _, class_name = released["path"].rpartition(".")
    assert today["path"] == released["path"]
    assert getattr(importlib.import_module(module), class_name).__name__ == name
    assert set(released["params"]) <= set(today["params"])
    assert set(released["accessors"]) <= set(today["accessors"])


@pytest.fixture(scope="module")
def results():
    return example_results()


@pytest.mark.parametrize("kind", RELEASED["results"])
def test_every_result_keeps_its_members_columns_and_terms(results, kind):
    today, released = surface.result(results[kind]), RELEASED["results"][kind]
    assert set(released["members"]) <= set(today["members"])
    assert today["columns"][: len(released["columns"])] == released["columns"]
    assert today["index_names"] == released["index_names"]
    assert today["terms"] == released["terms"]
    for name, parameters in released["methods"].items():
        assert_takes_the_same_calls(today["methods"][name], parameters)


def test_the_tables_and_tests_that_a_fit_hands_out_keep_their_labels(results):
    fit = results["penalized"]
    assert list(fit.conf_int().columns) == ["ci_low", "ci_high"]
    assert list(fit.path.columns) == ["lam", "score", "terms"]
    assert fit.votes.name == "votes"
    assert results["debiased"].p_adjusted().name == "p_adjusted"
    assert {"statistic", "p_value", "df", "distribution"} <= set(vars(fit.wald_test("x1")))
