"""python -m tests.docs.rewrite [page or function ...]: write the examples' outputs and pictures into the docs."""

import inspect
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

from tests.sessions import ROOT, start_session

from .examples import FUNCTIONS, PAGES, as_a_reader, has_examples, needs_spark, run_docstring, run_page

_INDENT = " " * 8


def rewrite_page(page, spark=None):
    text = page.read_text()
    with as_a_reader(spark) as folder:
        for example in reversed(run_page(page)):
            if example.is_stale:
                start, end = example.place
                text = text[:start] + (f"\n```text\n{example.printed}```\n" if example.printed else "") + text[end:]
        for picture in folder.rglob("*.png"):
            if f"figures/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "figures")
    page.write_text(text)


def _as_docstring(code, output):
    first, *more = code.splitlines()
    lines = [
        f">>> {first}",
        *(f"... {line}" for line in more),
        *(line or "<BLANKLINE>" for line in output.splitlines()),
    ]
    return textwrap.indent("\n".join(lines) + "\n", _INDENT)


def rewrite_docstring(function):
    with as_a_reader():
        examples = run_docstring(function)
    if any(example.is_stale for example in examples):
        file = Path(inspect.getsourcefile(function))
        old = "".join(_as_docstring(example.code, example.shown) for example in examples)
        new = "".join(_as_docstring(example.code, example.printed) for example in examples)
        file.write_text(file.read_text().replace(old, new))


if __name__ == "__main__":
    wanted = set(sys.argv[1:])
    for name, function in FUNCTIONS.items():
        if not wanted or name in wanted:
            rewrite_docstring(function)
    pages = [page for page in PAGES if has_examples(page) and (not wanted or page.name in wanted)]
    session = None
    # Those without Spark come first, since a live session would draw their work to it.
    for page in sorted(pages, key=needs_spark):
        if needs_spark(page) and session is None:
            session = start_session(Path(tempfile.mkdtemp()))
            session.conf.set("spark.subdata.direct", "true")
        print(page.name, flush=True)
        rewrite_page(page, session)
