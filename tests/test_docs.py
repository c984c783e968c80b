"""The docs' examples and the notebook, run on a sample of the flights."""

import re
import runpy
import shlex

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from spark_subdata.cli.main import main
from tests.sessions import KIND, ROOT
from tests.tables import write_parts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = (line for block in examples(page, "bash") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spark-subdata")]


@pytest.fixture
def workplace(flights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights[::20].to_csv("flights.csv", index=False)
    write_deltalake("lake/delta/flights", pa.Table.from_pandas(flights[::20], preserve_index=False))
    return write_parts(flights[::20], tmp_path / "lake" / "flights", 2)


@pytest.mark.skipif(KIND != "classic", reason="the examples use relative paths")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(spark, automatic_route, workplace, page):
    spark.read.parquet(str(workplace)).createOrReplaceTempView("flights")
    # The JVM has its own working folder.
    jvm_paths = r'(?<=\.parquet\()"lake/flights"(?=\)\nquery)|"checkpoint"|"model"'
    code = re.sub(
        jvm_paths, lambda path: repr(str(workplace.parent.parent / path[0][1:-1])), "".join(examples(page, "python"))
    )
    exec(compile(code, page.name, "exec"), namespace := {"spark": spark, "__name__": "__main__"})
    assert {"fit", "est", "model", "result", "typed"} & set(namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples_run(workplace, page):
    assert [main(command) for command in commands(page)] == [0] * len(commands(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_notebook_runs(spark):
    shown = []
    runpy.run_path(str(ROOT / "notebooks" / "tour.py"), {"displayHTML": shown.append})
    assert len(shown) == 8 and all("<table" in cell for cell in shown)
