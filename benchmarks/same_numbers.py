"""python -m benchmarks.same_numbers COMMIT: check that this checkout gives that commit's numbers.

A seeded set of calls, covering every method on every route, runs once with each copy of the package.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

TOLERANCE = 1e-12
ROWS = 40_000


def make_table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, 8)) + 0.5 * rng.standard_normal((ROWS, 1))
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(8)])
    shop = rng.integers(0, 20, ROWS)
    mean = np.exp(0.2 * x[:, 0] - 0.1 * x[:, 2] + 0.01 * shop)
    trials = rng.integers(1, 5, ROWS)
    return frame.assign(
        id=np.arange(ROWS),
        shop=[f"s{each}" for each in shop],
        day=np.sort(rng.choice(["mon", "tue", "wed"], ROWS)),
        gappy=np.where(rng.random(ROWS) < 0.05, np.nan, rng.lognormal(size=ROWS)),
        w=trials,
        o=rng.normal(0, 0.05, ROWS),
        gaussian=5 + mean + rng.standard_normal(ROWS),
        binomial=rng.binomial(trials, np.minimum(mean / 6, 1)) / trials,
        poisson=rng.poisson(3 * mean),
        gamma=rng.gamma(3, mean),
        tweedie=rng.gamma(3, mean) * rng.poisson(1, ROWS),
        negative_binomial=rng.poisson(rng.gamma(2, 2 * mean)),
        separated=np.where(shop == 3, 0, rng.random(ROWS) < 0.3),
    )


def calls_on_every_route(sd: object) -> dict:
    terms = "x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8"
    linear = f"gaussian ~ {terms}"
    mixed = "x1 + log(gappy) + shop + day:x2"
    statistics = [sd.stats.mean("gappy"), sd.stats.kurtosis("x1"), sd.stats.slopes("gaussian", ["x1", "x2"])]
    return {
        "glm linear": lambda data: sd.glm(data, f"gaussian ~ {mixed}", weights="w", cov="hc1"),
        "glm logistic": lambda data: sd.glm(data, f"binomial ~ {mixed}", family="binomial", weights="w"),
        "glm weighted": lambda data: sd.glm(data, "poisson ~ x1", family="poisson", combine="weighted", blocks=3),
        "glm average": lambda data: sd.glm(data, "gaussian ~ x1 + day", combine="average", blocks="stored", cov="hc1"),
        "glm clustered": lambda data: sd.glm(data, "poisson ~ x1 + day", family="poisson", cluster=["shop", "w"]),
        "glm absorbed": lambda data: sd.glm(data, "gaussian ~ x1 + x2 | shop + day", cluster="shop"),
        "subsample": lambda data: sd.subsample(data, f"poisson ~ {mixed}", family="poisson", k=2_000, key="id"),
        "jackknife clustered": lambda data: sd.jackknife(data, statistics, by="day", cluster="shop"),
        "iboss": lambda data: sd.iboss(data, f"gaussian ~ {mixed}", k=500),
        "iboss-dc": lambda data: sd.iboss(data, linear, k=300, method="iboss-dc", by="day", key="id"),
        "select": lambda data: sd.select(data, ["x1", "x2"], k=50, method="shrinkage-leverage"),
        "penalized linear": lambda data: sd.penalized(data, f"gaussian ~ {mixed}", blocks=3),
        "penalized by": lambda data: sd.penalized(data, f"poisson ~ {terms}", family="poisson", by="day", lam="bic"),
        "debiased": lambda data: sd.debiased(data, linear, blocks=4, adjust="bootstrap"),
        "score_test": lambda data: sd.score_test(data, f"poisson ~ {terms}", family="poisson", term="x2", by="day"),
        "jackknife": lambda data: sd.jackknife(data, statistics, size=100, subsamples=20),
        "jackknife by": lambda data: sd.jackknife(data, statistics, by="day", precision=0.1),
        "predict": lambda data: sd.glm(make_table(), f"gamma ~ {mixed}", family="gamma", link="log").predict(
            data, interval="confidence"
        ),
    }


def calls_in_memory(sd: object, frame: pd.DataFrame) -> dict:
    """The options, which the route does not affect."""
    found = {}
    links = {
        "gaussian": ["identity", "log", "inverse"],
        "binomial": ["logit", "probit", "cloglog", "log"],
        "poisson": ["log", "identity", "sqrt"],
        "gamma": ["inverse", "log", "identity"],
        "tweedie": ["log", "identity", "inverse", "sqrt"],
        "negative_binomial": ["log", "identity", "sqrt"],
    }
    for family, names in links.items():
        extra = {"dispersion": 0.5} if family == "negative_binomial" else {}
        for link in names:
            for cov in ("model", "hc0"):
                options = {"family": family, "link": link, "cov": cov, "weights": "w", **extra}
                found[f"glm {options}"] = sd.glm(frame, f"{family} ~ x1 + x3 + shop", **options)
    for power in (1, 2, 2.5):
        found[f"tweedie {power}"] = sd.glm(frame, "gamma ~ 0 + x1 + day", family="tweedie", power=power, offset="o")
    found["separation"] = sd.glm(frame, "separated ~ x1 + shop", family="binomial")
    found |= calls_of_other_plans(sd, frame)
    for method in ("uniform", "leverage", "iboss-dc"):
        found[f"iboss {method}"] = sd.iboss(frame, "gaussian ~ x1 * x2 + w", k=200, method=method, select_on="w")

    for family in ("gaussian", "binomial", "poisson"):
        wide = sd.simulate("correlated", 400, p=250, coef=[0.6, 0, -0.5], family=family, seed=1).drop(columns="id")
        tall = sd.simulate("mixture" if family == "gaussian" else "independent", 260_000, p=20, family=family, seed=2)
        found[f"tall {family}"] = sd.penalized(tall, "y ~ . - id", family=family, blocks=1)
        for penalty in ("lasso", "elasticnet", "ridge", "scad", "mcp"):
            options = {"family": family, "penalty": penalty, "blocks": 2, "folds": 3, "refit": penalty == "scad"}
            found[f"penalized {options}"] = sd.penalized(wide, "y ~ .", **options)
        for pilot in ("refit", "lasso", "scad"):
            options = {"family": family, "pilot": pilot, "blocks": 2}
            found[f"debiased {options}"] = sd.debiased(wide, "y ~ .", **options)
            found[f"score_test {options}"] = sd.score_test(wide, "y ~ .", term="x2", value=0.1, **options)
        found[f"thresholded {family}"] = sd.debiased(wide, "y ~ .", family=family).threshold(refit=True)
    options = {"method": "min-variance", "terms": ["x1", "x2"], "peak": 1.5}
    found["min-variance"] = sd.debiased(sd.simulate("correlated", 60, p=80), "y ~ . - id", **options)
    return found


def calls_of_other_plans(sd: object, frame: pd.DataFrame) -> dict:
    """Cells, thin levels, absorbed effects and groups."""
    long = pd.concat([frame] * 3).assign(event=lambda rows: rows["binomial"] > 0)
    units = frame.assign(unit=frame["id"] // 8)
    found = {
        "cells": sd.glm(long, "event ~ w + shop", family="binomial"),
        "cells, clustered": sd.glm(long, "event ~ w + day", family="binomial", cluster="shop"),
        "thin levels": sd.glm(long, "separated ~ x1 + shop", family="binomial", cov="hc1"),
    }
    for family in ("gaussian", "poisson"):
        for cov in ("model", "hc1", "hc3"):
            found[f"absorbed {family} {cov}"] = sd.glm(units, f"{family} ~ x1 | unit + w", family=family, cov=cov)
    for family in ("gaussian", "binomial", "gamma"):
        for cov in ("model", "hc3"):
            table = sd.glm_by(frame, f"{family} ~ x1 + day", by="shop", family=family, cov=cov, weights="w")
            found[f"glm_by {family} {cov}"] = table.assign(id=table.index)
    return found


def numbers_of(value: object) -> dict:
    if hasattr(value, "toPandas"):
        value = value.toPandas()
    if isinstance(value, pd.DataFrame):
        return {"rows": value.sort_values("id").select_dtypes("number").to_numpy(float)}
    found = {"table": value.table.to_numpy(float), "passes": str(value.passes), "warnings": str(value.warnings)}
    found["summary"] = str(value.summary(max_rows=None))
    for name in ("cov", "path", "deviance", "null_deviance", "aic", "d_efficiency", "lack_of_fit_p", "lam"):
        if getattr(value, name, None) is not None:
            found[name] = np.asarray(getattr(value, name), float)
    return found


def record(folder: Path, name: str) -> None:
    """Make every call with whichever copy of the package is on the path."""
    from pyspark.sql import SparkSession

    import spark_subdata as sd

    warnings.simplefilter("ignore")
    print(f"Running {Path(sd.__file__).parent}", flush=True)
    frame = make_table()
    found = {label: numbers_of(value) for label, value in calls_in_memory(sd, frame).items()}
    routes = {"memory": frame, "threads": sd.parquet(folder / "table"), "csv": sd.csv(folder / "table.csv")}
    spark = SparkSession.builder.master("local[2]").config("spark.ui.showConsoleProgress", "false").getOrCreate()
    routes |= {"direct": sd.parquet(folder / "table"), "dataframe": spark.read.parquet(str(folder / "table"))}
    for route, data in routes.items():
        for label, call in calls_on_every_route(sd).items():
            found[f"{label}, {route}"] = numbers_of(call(data))
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(found))


def difference(old: object, new: object) -> float:
    """The largest relative difference. It is infinite for another shape, text or pattern of NaNs."""
    if isinstance(old, str):
        return 0.0 if old == new else np.inf
    if old.shape != new.shape or not np.array_equal(np.isnan(old), np.isnan(new)):
        return np.inf
    differs = (old != new) & ~np.isnan(old)
    return float(np.max(np.abs(old[differs] - new[differs]) / np.abs(old[differs]), initial=0.0))


def compare(commit: str, folder: Path) -> int:
    (folder / "old").mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "spark_subdata"])
    subprocess.run(["tar", "-x", "-C", str(folder / "old")], input=archive, check=True)
    (folder / "table").mkdir()
    frame = make_table()
    frame.to_csv(folder / "table.csv", index=False)
    for part, rows in enumerate(np.array_split(np.arange(ROWS), 3)):
        frame.iloc[rows].to_parquet(folder / "table" / f"{part}.parquet", index=False, row_group_size=100)

    for name, root in (("old", folder / "old"), ("new", Path.cwd())):
        settings = {"PYTHONPATH": str(root), "PYSPARK_PYTHON": sys.executable, "SPARK_SUBDATA_PROGRESS": "0"}
        command = [sys.executable, "-P", __file__, "--record", str(folder), name]
        subprocess.run(command, cwd=folder, env=os.environ | settings, check=True)
    old, new = (pickle.loads((folder / f"{name}.pickle").read_bytes()) for name in ("old", "new"))
    gaps = {(call, part): difference(old[call][part], new[call][part]) for call in old for part in old[call]}
    for (call, part), gap in gaps.items():
        if gap > TOLERANCE:
            print(f"{call}: {part} differs by {gap:.2g}")
    print(f"{len(old)} calls; the largest relative difference is {max(gaps.values()):.2g}")
    return int(max(gaps.values()) > TOLERANCE)


if __name__ == "__main__":
    if sys.argv[1] == "--record":
        record(Path(sys.argv[2]), sys.argv[3])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(compare(sys.argv[1], Path(scratch)))
