"""Overriding the sizes at which the code changes its plan, so that a small table reaches what a large one would."""

import sys

import spark_subdata as sd


def override(patch, **values):
    """Set each constant, named in lower case, in every module that has it."""
    for name in sd.__all__:  # Which loads the modules.
        getattr(sd, name)
    modules = [module for name, module in sys.modules.items() if name.startswith("spark_subdata.")]
    for name, value in values.items():
        holders = [module for module in modules if hasattr(module, name.upper())]
        assert holders, f"no module has {name.upper()}"
        for module in holders:
            patch.setattr(module, name.upper(), value)
