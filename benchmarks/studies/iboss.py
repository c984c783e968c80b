"""IBOSS: its error beside the other methods'."""

import numpy as np
import pandas as pd
import pyarrow as pa

import spark_subdata as sd


def _slope_error(fit: object) -> float:
    return float(((fit.coef.iloc[1:] - 1) ** 2).sum())


def errors(runs: int, case: str, sizes: dict[int, list[int]]) -> pd.DataFrame:
    """The slopes' mean squared error by method, for each n and its values of k."""
    found = []
    for n, ks in sizes.items():
        for run in range(runs):
            table = pa.Table.from_pandas(sd.simulate(case, n, seed=run).drop(columns="id"))
            whole = _slope_error(sd.glm(table, "y ~ ."))
            for k in ks:
                fits = (sd.iboss(table, "y ~ .", k=k, method=m, seed=run) for m in ("iboss", "uniform", "leverage"))
                found.append((n, k, *map(_slope_error, fits), whole))
    columns = ["n", "k", "IBOSS", "uniform", "leverage", "all rows"]
    return pd.DataFrame(found, columns=columns).groupby(["n", "k"]).mean()


def blockwise_errors(runs: int, case: str, n: int, blocks: list[int], shuffled: bool = False) -> pd.Series:
    """The same with k = 1,000, for the exact merge and for B blocks of consecutive rows."""
    found = []
    for run in range(runs):
        frame = sd.simulate(case, n, sigma=1.0, seed=run).drop(columns="id")
        table = pa.Table.from_pandas(
            frame.sample(frac=1, random_state=run) if shuffled else frame, preserve_index=False
        )
        fits = {"exact merge": sd.iboss(table, "y ~ .")}
        for count in blocks:
            parted = table.append_column("part", pa.array(np.arange(n) * count // n))
            fits[f"B = {count}"] = sd.iboss(parted, "y ~ .", method="iboss-dc", by="part")
        fits["uniform"] = sd.iboss(table, "y ~ .", method="uniform", seed=run)
        found.append({name: _slope_error(fit) for name, fit in fits.items()})
    return pd.DataFrame(found).mean()
