"""Running the examples of the docs and the docstrings. ``make docs-outputs`` writes what they print into them.

In a page, a ``text`` block holds the output of the block before it. Python that prints must have one, and commands may.
A block with a title is a file, which later blocks can use.
"""

import ast
import contextlib
import doctest
import functools
import inspect
import io
import math
import os
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd

import spark_subdata as sd
from spark_subdata.cli.main import main
from tests.sessions import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FUNCTIONS = {
    f"{module.__name__}.{name}".removeprefix("spark_subdata."): inspect.unwrap(getattr(module, name))
    for module in (sd, sd.stats, sd.datasets)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}

_BLOCK = re.compile(
    r'```(?P<language>python|bash|toml)(?: title="(?P<title>.+?)")?\n(?P<code>.*?)```\n'
    r"(?:\n```text\n(?P<shown>.*?)```\n)?",
    re.DOTALL,
)
# They install or test the package, which the run that calls this has done.
_SET_UP = ("pip ", "make ", "python3 -m venv ", ". .venv/")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_SECONDS = re.compile(r"\d+\.\d+ s\b")
_read_flights = functools.cache(sd.datasets.flights)


class Example(NamedTuple):
    code: str
    shown: str
    printed: str
    place: tuple = (0, 0)  # Of the output's block in the page.

    @property
    def is_stale(self):
        shown, printed = (
            _NUMBER.split(" ".join(_SECONDS.sub("", text).split())) for text in (self.shown, self.printed)
        )
        return shown[::2] != printed[::2] or not all(map(_agree, shown[1::2], printed[1::2]))


def _agree(shown, printed):
    """Whole numbers are equal. Another machine may round a last digit the other way, or move a tiny p-value."""
    if "." not in shown and "." not in printed:
        return shown == printed
    digits, _, exponent = max(shown, printed, key=len).partition("e")
    last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return math.isclose(float(shown), float(printed), rel_tol=0.01 if exponent else 1e-5, abs_tol=1.01 * last_place)


def needs_spark(page):
    return any(re.search(r"\bpyspark\b", block["code"]) for block in _BLOCK.finditer(page.read_text()))


def has_examples(page):
    return bool(_BLOCK.search(page.read_text()))


@contextlib.contextmanager
def as_a_reader(spark=None):
    """In an empty folder, on two cores, with the flights read only once."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        _jvm_in(folder, spark),
        mock.patch.object(os, "sched_getaffinity", lambda process: {0, 1}, create=True),
        mock.patch.object(sd.datasets, "flights", lambda: _read_flights().copy()),
        pd.option_context("display.width", 120, "display.max_columns", 20),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", sd.SubdataWarning)
        yield Path(folder)


@contextlib.contextmanager
def _jvm_in(folder, spark):
    """The shared session's JVM started in another folder."""
    if spark is None:
        yield
        return
    hadoop = spark._jvm.org.apache.hadoop.fs
    files = hadoop.FileSystem.getLocal(spark._jsc.hadoopConfiguration())
    earlier = files.getWorkingDirectory()
    files.setWorkingDirectory(hadoop.Path(folder))
    try:
        yield
    finally:
        files.setWorkingDirectory(earlier)


def printed_by(work):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        work()
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())


def _run_commands(code, may_fail):
    for line in code.replace("\\\n", " ").splitlines():
        if not line.strip() or line.startswith(_SET_UP):
            continue
        program, *arguments = shlex.split(line, comments=True)
        if program == "spark-subdata":
            with contextlib.redirect_stderr(sys.stdout), mock.patch.dict(os.environ, SPARK_SUBDATA_PROGRESS="0"):
                exit_code = main(arguments)
            assert exit_code == 0 or may_fail, line
            continue
        assert program in ("spark-submit", "ls"), f"no way to run {line}"
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run([program, *arguments], env=os.environ | {"PATH": path}, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        print(done.stdout, end="")


def run_page(page):
    """Its blocks run in order, and share their names."""
    names, examples = {"__name__": "__main__"}, []
    for block in _BLOCK.finditer(page.read_text()):
        code, shown = block["code"], block["shown"]
        if block["title"]:
            Path(block["title"]).write_text(code)
            continue
        if block["language"] == "python":
            printed = printed_by(functools.partial(exec, compile(code, page.name, "exec"), names))
        else:
            printed = printed_by(functools.partial(_run_commands, code, may_fail="spark-subdata:" in (shown or "")))
        if block["language"] == "python" or shown is not None:
            examples.append(Example(code, shown or "", printed, (block.end("code") + len("```\n"), block.end())))
    return examples


def run_docstring(function):
    names, examples = {"sd": sd}, []
    for each in doctest.DocTestParser().get_examples(function.__doc__):
        # As at a prompt, an expression's value is printed.
        code = compile(ast.Interactive(ast.parse(each.source).body), function.__name__, "single")
        with mock.patch.object(sys, "displayhook", sys.__displayhook__):
            printed = printed_by(functools.partial(exec, code, names))
        examples.append(Example(each.source, each.want.replace("<BLANKLINE>", ""), printed))
    return examples
