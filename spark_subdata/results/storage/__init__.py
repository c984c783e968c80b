"""Results as versioned JSON. Nothing here knows a class: ``results.saved_format`` lists those."""

# Pickles that users hold name ``from_json`` by this path.
from .document import FORMAT_VERSION, from_json, load, to_json

__all__ = ["FORMAT_VERSION", "from_json", "load", "to_json"]
