"""Small text files, on any path that pyarrow or Spark can reach."""

import codecs

from ...errors import SubdataError, first_line
from .location import Location
from .writing import explained_write, write_file


def _spark_text_part(folder: Location) -> Location | None:
    """Spark writes a text file as a folder of one part."""
    shown = [entry for entry in folder.entries() if not entry.base_name.startswith((".", "_"))]
    is_text = len(shown) == 1 and shown[0].base_name.startswith("part-") and shown[0].path.endswith(".txt")
    return folder.at(shown[0].path) if is_text else None


def write_text(target: Location, text: str) -> None:
    """Replace a file."""
    with explained_write(target):
        is_in_the_way = target.is_folder and _spark_text_part(target) is None
    if is_in_the_way:
        raise SubdataError(f"{target!r} is a folder. Give the path of a file.")
    write_file(target, text.encode())


def read_text(location: Location, in_folder: str = "") -> str:
    """A file's text. For a folder, that of the one part that Spark wrote, or of the file ``in_folder``."""
    try:
        if not location.is_folder:
            return decode_text(location.read_bytes())
        part = _spark_text_part(location)
        if part is None and not in_folder:
            raise IsADirectoryError("it is a folder")
        return decode_text(part.read_bytes()) if part else read_text(location / in_folder)
    except OSError as error:
        raise SubdataError(f"Cannot read {location!r} ({first_line(error)}). Check the path.") from None


def decode_text(content: bytes) -> str:
    """UTF-8, or UTF-16 as Windows editors save it."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
