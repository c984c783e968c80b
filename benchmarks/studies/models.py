"""The coverage of instruments, multinomials, quantiles and counts on real designs."""

import pandas as pd

from tests.simulations.models import DESIGNS, MODELS, coverage, weak_instruments

_RUNS = 600
_ROWS = {"independent": False, "clustered": True}


def model_coverage() -> pd.DataFrame:
    found = {
        (model, rows): pd.DataFrame([coverage(model, design, is_clustered, _RUNS) for design in DESIGNS], list(DESIGNS))
        for model in MODELS
        for rows, is_clustered in _ROWS.items()
    }
    table = {
        key: {**own["coverage"], "worst term": own["worst term"].min(), "most warned": own["warned"].max()}
        for key, own in found.items()
    }
    return pd.DataFrame(table).T.rename_axis(["model", "rows"])


def instrument_strength() -> pd.DataFrame:
    found = {
        (design, rows, strength): weak_instruments(design, is_clustered, strength, _RUNS)
        for design in DESIGNS
        for rows, is_clustered in _ROWS.items()
        for strength in (0.05, 0.3)
    }
    return pd.DataFrame(found).T.rename_axis(["table", "rows", "strength"])
