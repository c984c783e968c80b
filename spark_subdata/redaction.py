"""Keys and tokens, taken out of any text that is shown or saved."""

from __future__ import annotations

import re

HIDDEN = "***"
# A secret key may hold a slash. Outside object stores, a port and a path look the same, and are left alone.
KEYS_IN_URI = re.compile(r"(?:(?<=s3://)|(?<=s3[an]://)|(?<=://)(?![^/@:]*:\d+/))[^/@:\s]*:[^@\s]*@")
_TOKEN_AS_USER = re.compile(r"(?:(?<=http://)|(?<=https://))[^/@\s]+@")
_QUERY = re.compile(r"""(://[^\s'"?]*)\?[\w.%-]+=[^\s'"]*""")
_NAMED_SECRET = re.compile(
    r"""((?:secret|token|password|credential|\bsig\b|(?:access|account|api)[_.-]?key)[\w.-]*=)[^\s'"&;]+""",
    re.IGNORECASE,
)


def without_secrets(text: str) -> str:
    """The text without the keys and query of any URI, and without the value of anything named like a secret."""
    text = _TOKEN_AS_USER.sub("", KEYS_IN_URI.sub("", text))
    return _NAMED_SECRET.sub(rf"\1{HIDDEN}", _QUERY.sub(r"\1", text))
