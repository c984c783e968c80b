"""Every example runs, and prints what is shown. ``make docs-outputs`` renews what is stale."""

import re
import runpy
import shlex

import pytest

import spark_subdata as sd
from spark_subdata.cli.commands import COMMANDS
from spark_subdata.cli.main import main
from tests.sessions import KIND, ROOT

from .examples import FUNCTIONS, PAGES, Example, as_a_reader, has_examples, needs_spark, run_docstring, run_page


def assert_fresh(examples):
    for example in examples:
        assert not example.is_stale, (
            f"{example.code}\nis shown to print\n{example.shown}\nbut prints\n{example.printed}"
        )


def for_pages(with_spark):
    pages = [page for page in PAGES if has_examples(page) and needs_spark(page) == with_spark]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@for_pages(with_spark=False)
def test_a_page_prints_what_it_shows(page):
    with as_a_reader():
        assert_fresh(run_page(page))


@pytest.mark.skipif(KIND != "classic", reason="the examples use relative paths")
@for_pages(with_spark=True)
def test_a_page_on_spark_prints_what_it_shows(spark, automatic_route, page):
    with as_a_reader(spark):
        assert_fresh(run_page(page))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_prints_what_it_shows(name):
    with as_a_reader():
        examples = run_docstring(FUNCTIONS[name])
    assert any(example.shown for example in examples)
    assert_fresh(examples)


@pytest.mark.parametrize(
    ("printed", "is_stale"),
    [
        ("Rows: 120 in 9.75 s\n x   0.1234  1.5e-30", False),
        ("Rows: 120 in 0.50 s\nx 0.1235 1.51e-30", False),
        ("Rows: 121 in 0.50 s\nx 0.1234 1.5e-30", True),
        ("Rows: 120 in 0.50 s\nx 0.1237 1.5e-30", True),
        ("Rows: 120 in 0.50 s\nx 0.1234 1.5e-31", True),
        ("Rows: 120 in 0.50 s\ny 0.1234 1.5e-30", True),
        ("Rows: 120 in 0.50 s\nx 0.1234 1.5e-30\nWarning", True),
    ],
)
def test_only_times_spaces_and_last_digits_may_differ(printed, is_stale):
    assert Example("", "Rows: 120 in 0.50 s\nx 0.1234 1.5e-30", printed).is_stale == is_stale


def test_each_commands_help_ends_with_an_example_that_runs(capsys):
    with as_a_reader() as folder:
        flights = sd.datasets.flights()
        flights[::50].to_csv("flights.csv", index=False)
        flights[1::50].to_csv("today.csv", index=False)
        sd.glm(flights[::50], "arr_delay ~ hour").save("other")
        (folder / "events.csv").symlink_to(ROOT / "conf" / "events.csv")
        for name in COMMANDS:
            with pytest.raises(SystemExit):
                main([name, "--help"])
            program, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
            assert (program, arguments[0], main(arguments)) == ("spark-subdata", name, 0)


def test_the_readmes_links_lead_somewhere():
    """The site's strict build checks those of the other pages."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / "README.md").read_text()):
        file = ROOT / (target or "README.md")
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_notebook_runs(spark):
    shown = []
    runpy.run_path(str(ROOT / "notebooks" / "tour.py"), {"displayHTML": shown.append})
    assert len(shown) == 8 and all("<table" in cell for cell in shown)
