"""The studies of experiments and quantiles on real tables."""

import pandas as pd

from tests.simulations import experiments

_RUNS = 1_000


def experiment_rates() -> pd.DataFrame:
    found = {}
    for name in ("people", "planes"):
        for is_adjusted in (False, True):
            idle, effective = (experiments.rates(name, is_adjusted, lift, _RUNS) for lift in (0.0, experiments.LIFT))
            shares = {"rejects": idle["rejects"], "covers": effective["covers"], "warned": idle["warned"]}
            found[name, "yes" if is_adjusted else "no"] = 100 * pd.DataFrame(shares)
    return pd.concat(found, names=["units", "adjusted"])


def quantile_intervals() -> pd.DataFrame:
    found = {
        column: {
            f"q = {share}": 100 * experiments.quantile_coverage(column, share, _RUNS) for share in (0.5, 0.9, 0.99)
        }
        for column in ("air_time", "arr_delay", "distance")
    }
    return pd.DataFrame(found).T.rename_axis("column")
