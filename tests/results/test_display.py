"""Results as text and HTML."""

from html.parser import HTMLParser

import pytest

import spark_subdata as sd
from tests.results.examples import HOSTILE, KINDS
from tests.tables import sparse_frame


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", KINDS)
def test_reports_are_self_contained_and_names_stay_text(results, kind, tmp_path):
    results[kind].report(tmp_path / "report.html")
    report, cell = Page((tmp_path / "report.html").read_text()), Page(results[kind]._repr_html_())
    for page in (report, cell):
        assert "script" not in page.tags and HOSTILE in page.text
    assert [link[:22] for link in report.links] == ["data:image/png;base64,"]


def test_a_long_table_is_cut_to_its_strongest_rows():
    fit = sd.debiased(sparse_frame(300, 200), "y ~ .")
    assert "\nx3 " in fit.summary(max_rows=3) and "3 most significant of 201" in fit.summary(max_rows=3)
    assert "\nx200 " in fit.summary(max_rows=None)
