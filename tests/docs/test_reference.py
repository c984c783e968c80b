"""The reference leaves out no public name, argument or warning, and the help no option."""

import inspect
import re

import pytest

import spark_subdata as sd
from spark_subdata import ml
from spark_subdata.cli import options
from spark_subdata.cli.commands import COMMANDS
from spark_subdata.cli.config import flag_of
from spark_subdata.cli.main import main
from spark_subdata.doubts import CATEGORIES
from tests.sessions import ROOT

from .examples import FUNCTIONS

RESULTS = [
    kind for name in sd.__all__ if inspect.isclass(kind := getattr(sd, name)) and not issubclass(kind, Exception)
]
METHODS = {
    f"{kind.__name__}.{name}": member
    for kind in RESULTS
    for name, member in vars(kind).items()
    if kind is not sd.WaldTest and not name.startswith("_") and inspect.isfunction(member)
}


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_each_argument_and_the_result_are_documented(name):
    function = (FUNCTIONS | METHODS)[name]
    text, signature = inspect.getdoc(function), inspect.signature(function)
    arguments = re.search(r"Args:\n(.*?)(\n\n|$)", text, re.DOTALL)
    documented = re.findall(r"^    (\w+): ", arguments[1], re.MULTILINE) if arguments else []
    assert documented == [each for each in signature.parameters if each != "self"]
    assert ("Returns:" in text) == (signature.return_annotation not in (None, "None"))


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = set(re.findall(r"^::: spark_subdata\.(\S+)", pages, re.MULTILINE))
    assert listed == {*sd.__all__, *(f"ml.{name}" for name in ml.__all__)} - {"__version__", *CATEGORIES}


def test_every_warning_is_exported_and_has_its_section():
    sections = re.findall(r"^### (\w+)$", (ROOT / "docs" / "warnings.md").read_text(), re.MULTILINE)
    assert sorted(sections) == sorted(CATEGORIES)
    assert all(getattr(sd, name) is category for name, category in CATEGORIES.items())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_lists_every_option_and_only_choices_that_the_docstring_has(name, capsys):
    command = COMMANDS[name]
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(map(flag_of, command.options)) <= set(re.findall(r"--[a-z\d-]+", capsys.readouterr().out))
    arguments = inspect.signature(command.function).parameters if command.function else {}
    # Some docstrings refer to sd.glm for these.
    for option in set(arguments) & set(command.options) - {"family", "link", "cov"}:
        choices = command.choices.get(option, options.ALL[option].choices)
        assert all(f'"{choice}"' in command.function.__doc__ for choice in choices), option
