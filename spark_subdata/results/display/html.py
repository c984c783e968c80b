"""Results as HTML. Every piece of text passes through ``escape``."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from html import escape

from .text import Shown

_STYLE = """<style>
.spark-subdata {font: 14px/1.45 system-ui, sans-serif; max-width: 64em}
.spark-subdata table {border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums}
.spark-subdata th, .spark-subdata td {padding: .2em .8em; text-align: right}
.spark-subdata tbody th, .spark-subdata .facts td {text-align: left}
.spark-subdata thead th {border-bottom: 1px solid #888}
.spark-subdata .estimates tbody tr:nth-child(even) {background: #8881}
.spark-subdata .warning {border-left: 4px solid #d55e00; background: #d55e0018; padding: .4em .8em}
.spark-subdata .wide {overflow-x: auto; white-space: nowrap}
.spark-subdata img {max-width: 100%}
</style>"""


def _cells(tag: str, texts: object) -> str:
    """One cell, or one for each entry of a tuple."""
    entries = texts if isinstance(texts, tuple) else [texts]
    return "".join(f"<{tag}>{escape(str(text))}</{tag}>" for text in entries)


def fragment(shown: Shown, png: bytes = b"") -> str:
    """A result with its own style, for a notebook's cell or a page's body."""
    table = shown.table
    header = _cells("th", ("",) * table.index.nlevels + tuple(table.columns))
    body = "".join(f"<tr>{_cells('th', row[0])}{_cells('td', row[1:])}</tr>" for row in table.itertuples(name=None))
    pieces = [
        f"<h3>{escape(shown.title)}</h3>",
        *(f'<p class="warning"><b>Warning:</b> {escape(doubt)}</p>' for doubt in shown.warnings),
        '<table class="facts">',
        *(f"<tr>{_cells('th', name)}{_cells('td', value)}</tr>" for name, value in shown.facts.items()),
        "</table>",
        _image(png) if png else "",
        '<div class="wide">',
        f'<table class="estimates"><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>',
        "</div>",
        *(f"<p>{escape(note)}</p>" for note in shown.notes),
    ]
    return _styled(pieces)


def story(title: str, sections: Iterable[tuple[str, list[str]]], png: bytes) -> str:
    """A picture, and then headings with their paragraphs."""
    pieces = [f"<h3>{escape(title)}</h3>", _image(png)]
    for heading, paragraphs in sections:
        pieces += [f"<h4>{escape(heading)}</h4>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
    return _styled(pieces)


def _image(png: bytes) -> str:
    return f'<img alt="Plot" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _styled(pieces: list[str]) -> str:
    return f'{_STYLE}<div class="spark-subdata">' + "\n".join(pieces) + "</div>"


def page(title: str, body: str) -> str:
    """A whole document around HTML that is escaped already."""
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = f'<body style="margin: min(2em, 4vw)">{body}</body>'
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>{body}</html>\n'
