"""A getter and a setter for every Param, as MLlib has them."""

from collections.abc import Callable
from typing import Any

from pyspark.ml.param import Param


def add_accessors(stage: type) -> None:
    """Those that it lacks. A getter gives the default of a Param that is not set."""
    for name in dir(stage):
        param = getattr(stage, name, None)
        if isinstance(param, Param):
            suffix = name[0].upper() + name[1:]
            for verb, method in (("get", _getter(name)), ("set", _setter(name))):
                if not hasattr(stage, verb + suffix):
                    method.__name__ = verb + suffix
                    method.__doc__ = f"{verb.title()} {name}: {param.doc}."
                    setattr(stage, verb + suffix, method)


def _getter(name: str) -> Callable[..., Any]:
    return lambda self: self._value_or_default(name)


def _setter(name: str) -> Callable[..., Any]:
    return lambda self, value: self._set(**{name: value})
