"""A page's measured parts stand between `<!-- name -->` and `<!-- end -->`."""

import re
from pathlib import Path


def fill(page: Path, blocks: dict[str, str]) -> None:
    text = page.read_text()
    for name, block in blocks.items():
        start, end = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL).span(1)
        text = f"{text[:start]}\n{block.strip()}\n\n{text[end:]}"
    page.write_text(text)
