"""Experiments that randomise the units of real tables, with a treatment that does nothing or adds a tenth."""

import functools

import numpy as np
import pandas as pd

import spark_subdata as sd
from spark_subdata import datasets
from tests.simulations.real_designs import public_table

LIFT = 0.1
METRICS = {
    "mean": sd.stats.mean("amount"),
    "ratio": sd.stats.ratio("amount", "exposure"),
    "per unit": sd.stats.per_unit("amount"),
    "median": sd.stats.median("size"),
    "p90": sd.stats.quantile("size", 0.9),
    "std": sd.stats.std("amount"),
}


@functools.cache
def events(name: str) -> pd.DataFrame:
    """The periods after the first. ``before`` and ``size_before`` are of the first, which some units lack."""
    if name == "people":
        years = public_table("sampleSelection", "RandHIE")
        rows = years.eval("unit = zper\namount = log1p(meddol)\nexposure = xage / 10\nsize = meddol\nperiod = year")
    else:
        flights = datasets.flights().query("month <= 2").dropna(subset="air_time")
        rows = flights.eval(
            "amount = air_time\nexposure = distance / 1000\nsize = 60 * distance / air_time\nperiod = month"
        )
        rows["unit"] = pd.factorize(rows["tailnum"])[0]
    first = rows[rows["period"] == 1].groupby("unit")[["amount", "size"]].mean()
    later = rows.loc[rows["period"] > 1, ["unit", "amount", "exposure", "size"]]
    later = later.join(first.set_axis(["before", "size_before"], axis=1), on="unit")
    return later.assign(unit=pd.factorize(later["unit"])[0]).reset_index(drop=True)


def assigned(name: str, rng: np.random.Generator, lift: float = 0.0, share: float = 0.5) -> pd.DataFrame:
    rows = events(name)
    is_treated = (rng.random(rows["unit"].max() + 1) < share)[rows["unit"]]
    factor = 1 + lift * is_treated
    return rows.assign(arm=np.where(is_treated, "B", "A"), amount=rows["amount"] * factor, size=rows["size"] * factor)


def rates(name: str, is_adjusted: bool, lift: float, runs: int) -> pd.DataFrame:
    """By metric: the shares of runs that reject, that cover the lift and that warn, and the mean standard error."""
    found = []
    for rng in np.random.default_rng(1).spawn(runs):
        adjust = ["before", "size_before"] if is_adjusted else None
        result = sd.experiment(
            assigned(name, rng, lift), arm="arm", control="A", unit="unit", metrics=METRICS, adjust=adjust
        )
        table = result.table.set_index("metric")
        covers = (table["lift_low"] <= lift) & (lift <= table["lift_high"])
        columns = {"rejects": table["p_value"] < 0.05, "covers": covers, "std_error": table["std_error"]}
        found.append(pd.DataFrame(columns).assign(warned=bool(result.warnings)))
    return pd.concat(found).groupby("metric", sort=False).mean()


def quantile_coverage(column: str, share: float, runs: int) -> float:
    """Of ``sd.jackknife``, on planes that are drawn with replacement from a month of the flights."""
    rows = datasets.flights().query("month == 2")[["tailnum", column]].dropna()
    values, planes = rows[column].to_numpy(), list(rows.groupby("tailnum").indices.values())
    truth, covered = np.quantile(values, share), []
    for rng in np.random.default_rng(0).spawn(runs):
        drawn = [planes[i] for i in rng.integers(len(planes), size=1_000)]
        sample = pd.DataFrame(
            {"x": values[np.concatenate(drawn)], "plane": np.repeat(np.arange(1_000), list(map(len, drawn)))}
        )
        low, high = sd.jackknife(sample, sd.stats.quantile("x", share), cluster="plane").conf_int().iloc[0]
        covered.append(low <= truth <= high)
    return float(np.mean(covered))
