"""The public surface as plain data, so that a release's can be kept and compared with today's."""

import inspect

import spark_subdata as sd
from spark_subdata import ml
from spark_subdata.cli import options
from spark_subdata.cli.commands import COMMANDS

REQUIRED = "<required>"


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [name, each.kind.name, REQUIRED if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def functions():
    found = {name: getattr(sd, name) for name in sd.__all__}
    found |= {f"stats.{name}": getattr(sd.stats, name) for name in sd.stats.__all__}
    return {name: parameters(each) for name, each in found.items() if inspect.isfunction(each)}


def commands():
    """The types that each option of each command takes in a config file."""
    return {
        name: {option: [kind.__name__ for kind in options.ALL[option].types] for option in command.options}
        for name, command in COMMANDS.items()
    }


def stages():
    from pyspark.ml.param import Param

    found = {}
    for name in ml.__all__:
        stage = getattr(ml, name)
        members = [member for member in dir(stage) if not member.startswith("_")]
        found[name] = {
            "path": f"{stage.__module__}.{stage.__name__}",
            "params": [member for member in members if isinstance(getattr(stage, member), Param)],
            "accessors": [member for member in members if member.startswith(("get", "set"))],
        }
    return found


def result(value):
    """What a result offers: its members, its methods' parameters, and its table's labels."""
    members = [name for name in dir(value) if not name.startswith("_")]
    methods = [name for name in members if inspect.isfunction(getattr(type(value), name, None))]
    return {
        "members": members,
        "methods": {name: parameters(getattr(value, name)) for name in methods},
        "columns": list(map(str, value.table.columns)),
        "index_names": list(value.table.index.names),
        "terms": [str(term) for term in value.table.index],
    }


def derived_tables(results, frame):
    """The labels of the tables that are no result's own."""
    tables = {
        "glm_by": sd.glm_by(frame, "y ~ x1", by="g"),
        "margins": results["glm"].margins(),
        "effects": results["absorbed"].effects(),
        "compare": sd.compare({"a": results["glm"], "b": results["iboss"]}).table,
        "subdata": results["subsample"].subdata,
    }
    return {name: [list(table.index.names), list(map(str, table.columns))] for name, table in tables.items()}


def comparison(results):
    return result(sd.compare([results["glm"], results["iboss"]]))
