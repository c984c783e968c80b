"""A large CSV table gives what a small one gives, wherever in it the surprise lies."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import strategies as st

import spark_subdata as sd
from tests.laws.runs import law, new_folder, set_for_now
from tests.laws.tables import as_json, seeds
from tests.thresholds import override

ROWS = 120
# A column's usual cells, and what some late rows have instead.
COLUMNS = {
    "ids": (["7", "12"], [str(2**60), str(2**60 + 1)]),
    "longer ids": (["7"], [str(10**22), str(10**22 + 1)]),
    "ids and fractions": (["7", "1.5"], [str(2**60 + 1)]),
    "whole": (["1", "-2"], ["2.5"]),
    "marks": (["3", "4"], ['"1,234"']),
    "commas": (['"1,234"', "5"], ['"1,5"']),
    "stray word": (["1.25"], ["oops"]),
    "empty": (["", "NA"], ["word"]),
    "letters": (["Meier"], ["Müller", "Möller"]),
    "breaks": (["one line", '5" disk'], ['"two\nlines"', '"a\r\n\r\n1,2,3\nb"', '"say ""hi""\n"']),
    "days": (["01/02/2024"], ["25/02/2024"]),
    "times": (["2024-01-31"], ["2024-01-31 10:00:00"]),
    "header again": (["a"], ["c0", "c1", "c2"]),
    "flags": (["true", "FALSE"], ["maybe"]),
}
ENDINGS = {
    "nothing": "",
    "totals": "Total{0}{0}\n",
    "ragged": "1{0}2\n",
    "open quote": '1{0}2{0}"3\n',
    "Ctrl-Z": "\x1a",
}
FILES = st.fixed_dictionaries({
    "encoding": st.sampled_from(["utf-8", "utf-8", "cp1252", "utf-8-sig", "utf-16", "utf-16-be"]),
    "delimiter": st.sampled_from([",", ",", ",", ";", "\t"]),
    "line_break": st.sampled_from(["\n", "\n", "\r\n", "\r"]),
    "title": st.sampled_from(["", "", "Sales 2024\n\n"]),
    "header": st.sampled_from([("c0", "c1", "c2")] * 9 + [("c1", "c0", "c2")]),
    "ending": st.sampled_from(["nothing"] * 6 + list(ENDINGS)),
    "suffix": st.sampled_from([".csv", ".csv", ".csv.gz"]),
    "ends_in_break": st.booleans(),
})  # fmt: skip


def write(path, columns, form, is_last, rng):
    is_late = (np.arange(ROWS) > ROWS // 2) & (rng.random(ROWS) < 0.3) & is_last
    cells = [[rng.choice(COLUMNS[name][int(late)]) for late in is_late] for name in columns]
    lines = [form["delimiter"].join(row) for row in (form["header"], *zip(*cells))]
    text = form["title"] + form["line_break"].join([*lines, ENDINGS[form["ending"]].format(form["delimiter"])])
    content = (text if form["ends_in_break"] else text.rstrip("\r\n")).encode(form["encoding"])
    path.with_suffix(form["suffix"]).write_bytes(gzip.compress(content) if "gz" in form["suffix"] else content)


def read(folder, is_large):
    """Its columns, rows and warnings, or that it is refused."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sd.SubdataWarning)
        override(patch, large_csv_bytes=0 if is_large else 2**30, csv_sample_bytes=300)
        try:
            data = sd.csv(folder)
        except sd.SubdataError:
            return "refused"
    assert data.route == ("dataframe" if is_large else "memory")
    doubts = sorted(str(each.message) for each in caught if issubclass(each.category, sd.SubdataWarning))
    return data.schema, [bool(each.metadata) for each in data.schema], data.count(), as_json(data.frame()), doubts


@pytest.mark.oldest
@law(
    8,
    columns=st.lists(st.sampled_from(list(COLUMNS)), min_size=3, max_size=3),
    forms=st.lists(FILES, min_size=1, max_size=2),
    split_bytes=st.sampled_from(["900", "128m"]),
    seed=seeds,
)
def test_large_is_as_small(spark, columns, forms, split_bytes, seed):
    rng = np.random.default_rng(seed)
    with new_folder() as folder, set_for_now(spark, {"spark.sql.files.maxPartitionBytes": split_bytes}):
        for i, form in enumerate(forms):
            write(folder / f"part {i}", columns, form, i == len(forms) - 1, rng)
        assert read(folder, is_large=True) == read(folder, is_large=False)
