"""Settings from flags and a TOML file. Flags win."""

import argparse
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import SubdataError, unknown_name
from ..sources.files.text_files import decode_text
from . import options

Settings = dict[str, Any]


class UsageError(SubdataError):
    """The flags or the config file are wrong, whatever the data."""


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def settings_from(flags: argparse.Namespace, names: Collection[str]) -> Settings:
    """The options that were given, by flag or in the config file."""
    settings = _read_file(flags.config, names) | {"config": flags.config} if flags.config else {}
    given = {name: _from_flag(name, value) for name in names if (value := getattr(flags, name)) is not None}
    # A flag also overrides the key that it is an alternative to.
    for pair in (("input", "table"), ("blocks", "by")):
        if given.keys() & set(pair):
            settings = {name: value for name, value in settings.items() if name not in pair}
    for name, value in given.items():
        if isinstance(value, dict):
            given[name] = settings.get(name, {}) | value
    return settings | given


def require(settings: Settings, name: str) -> Any:
    """The value of an option that must be given."""
    if name not in settings:
        raise UsageError(f"{flag_of(name)} is required, as a flag or as {name} in the config file.")
    return settings[name]


def _from_flag(name: str, value: Any) -> Any:
    types = options.ALL[name].types
    if types == (dict,):
        if not all("=" in pair for pair in value):
            raise UsageError(f"{flag_of(name)} takes KEY=VALUE, and one of those given has no '='.")
        return dict(pair.split("=", 1) for pair in value)
    if not isinstance(value, str):
        return value
    for convert in types:
        try:
            return convert(value)
        except ValueError:
            continue
    raise UsageError(f"{flag_of(name)} takes a number, not {value!r}.")


def _read_file(path: str, names: Collection[str]) -> Settings:
    try:
        text = decode_text(Path(path).read_bytes())
        settings = tomllib.loads(text)
    except (OSError, tomllib.TOMLDecodeError) as error:
        cause = getattr(error, "strerror", error)  # An OSError repeats the path, in a spelling that hides no key.
        raise UsageError(f"Cannot read the config file {path!r}: {cause}") from None
    if "\ufffd" in text:
        raise UsageError(f"The config file {path!r} is not UTF-8. Save it as UTF-8.")
    for name, value in settings.items():
        if name not in names:
            raise UsageError(f"In {path!r}: {unknown_name('key', name, names)}")
        types = options.ALL[name].types
        if type(value) not in types:
            expected = " or ".join(each.__name__ for each in types)
            found = f"a {type(value).__name__}" if dict in types else repr(value)  # It may be a secret.
            raise UsageError(f"In {path!r}: {name} must be {expected}, not {found}.")
    return settings
