"""Writing a run's tables into docs/performance.md."""

from pathlib import Path

from .. import blocks

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"


def _for_readers(paragraph: str) -> str:
    """A title becomes a caption, and a table loses its last column if that holds our targets."""
    if paragraph.startswith("### "):
        return f"**{paragraph.removeprefix('### ')}**"
    lines = paragraph.splitlines()
    if lines and lines[0].endswith("| target |"):
        return "\n".join(line.rsplit("|", 2)[0] + "|" for line in lines)
    return paragraph


def write(printed: dict[str, str]) -> None:
    paragraphs = {name: text.strip().split("\n\n") for name, text in printed.items()}
    blocks.fill(PAGE, {name: "\n\n".join(map(_for_readers, each)) for name, each in paragraphs.items()})
