"""python -m benchmarks.studies [study ...]: the long simulations, printed as tables."""

import os
import sys
import warnings

import pandas as pd
import threadpoolctl

from . import debiased, iboss, jackknife, penalized


def iboss_coverage() -> pd.DataFrame:
    covered, warned = iboss.coverage(runs=1000, n=20_000, p=10, k=400)
    return pd.concat([100 * covered, pd.Series({"lack-of-fit warnings": 100 * warned})]).to_frame("percent").T


def selection() -> pd.DataFrame:
    return pd.concat({
        (family, design): penalized.selection(20, design, family, 10_000, p, blocks, ["scad", "mcp"])
        for family, p, blocks in (("gaussian", 1000, 10), ("binomial", 200, 5))
        for design in ("independent", "correlated")
    })  # fmt: skip


def size() -> pd.DataFrame:
    return pd.concat({
        "AR(0.6)": debiased.rejections(debiased.CORRELATED, [1, 10], range(500)),
        "AR(0.6), lasso pilot": debiased.rejections(debiased.CORRELATED, [10], range(100), pilot="lasso"),
        "logistic": debiased.rejections(debiased.LOGISTIC, [5], range(500)),
        "poisson": debiased.rejections(debiased.POISSON, [5], range(500)),
    })  # fmt: skip


def paper_size() -> pd.DataFrame:
    return debiased.rejections(debiased.PAPER, [1, 10, 25], range(500), reuse=25)


def paper_power() -> pd.DataFrame:
    return debiased.rejections(debiased.PAPER, [1, 10], range(500, 650), (0.06,), reuse=25)


def thresholding() -> pd.DataFrame:
    return debiased.estimation_error(4, 5000, 5000, [1, 5, 10, 25])


def jackknife_table_2() -> pd.DataFrame:
    return pd.DataFrame({
        "n=50, K=1000, N=2e7": jackknife.correlation(1000, 20_000_000, 50, 1000, fresh=False),
        "n=50, K=1000, N=1e4": jackknife.correlation(1000, 10_000, 50, 1000, fresh=True),
    }).T  # fmt: skip


def jackknife_flights() -> pd.DataFrame:
    return jackknife.flights(500, 300, 200)


STUDIES = [iboss_coverage, selection, size, paper_size, paper_power, thresholding, jackknife_table_2, jackknife_flights]

if __name__ == "__main__":
    warnings.simplefilter("ignore", category=UserWarning)
    threadpoolctl.threadpool_limits(1)
    os.environ["SPARK_SUBDATA_PROGRESS"] = "0"
    by_name = {study.__name__: study for study in STUDIES}
    for name in sys.argv[1:] or by_name:
        print(f"\n{name}\n{by_name[name]().to_string(float_format='{:.4g}'.format)}", flush=True)
