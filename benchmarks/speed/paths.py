"""10-fold paths on one thread, on the same 100 lambdas and folds as the peers, with no early stop."""

import functools
import multiprocessing
import statistics
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import threadpoolctl

import spark_subdata as sd
from spark_subdata.kernels.families.catalogue import make_family
from spark_subdata.kernels.hashing import Stream, row_bucket
from spark_subdata.kernels.solvers.tuning import trace_path
from spark_subdata.sources.memory import MemorySource

from .harness import Timing, faster, header, row, seconds, speed_header, timed, within

# Some peers would take many minutes. Each runs once, for at most this long.
PEER_SECONDS = 15


def ours(frame: object, family: str, penalty: str, whole_grid: bool = True) -> object:
    """The public call on one thread. Returns the path that it traced, in standardised units."""
    source, traced = MemorySource(frame), []
    source.runner.cores = 1

    def trace(*arguments: object) -> object:
        traced.append(trace_path(*arguments, stop_early=not whole_grid))
        return traced[-1]

    with mock.patch("spark_subdata.methods.penalized.local_fit.trace_path", trace):
        sd.penalized(source, "y ~ . - id", family=family, penalty=penalty, blocks=1, refit=False)
    return traced[0]


def glmnet(x: np.ndarray, y: np.ndarray, fold: np.ndarray, lams: np.ndarray, family: str) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"x": x.T, "y": y, "folds": fold + 1.0, "lams": lams}.items():
            values.tofile(f"{folder}/{name}")
        script = ["Rscript", str(Path(__file__).with_name("cv_glmnet.R")), folder, family]
        first, *warm = map(float, subprocess.check_output(["env", "OPENBLAS_NUM_THREADS=1", *script]).split())
        coef = np.fromfile(f"{folder}/coef").reshape(-1, x.shape[1] + 1)
        return Timing(first, statistics.median(warm)), coef, np.fromfile(f"{folder}/scores")


def worst_violation(x: np.ndarray, y: np.ndarray, coef: np.ndarray, lams: np.ndarray, family: str) -> float:
    pull = (y - make_family(family).mean(coef[:, :1] + coef[:, 1:] @ x.T)) @ x / len(y)
    lam, sign = lams[: len(coef), None], np.sign(coef[:, 1:])
    return float(np.where(sign == 0, np.abs(pull) - lam, np.abs(pull - lam * sign)).max())


def python_peers(x: np.ndarray, y: np.ndarray, splits: list, lams: np.ndarray, family: str) -> dict:
    import glum
    import skglm
    from sklearn.linear_model import LassoCV, LogisticRegression

    def warm_paths(model: object, set_lambda: object) -> None:
        for train, test in [*splits, (slice(None), slice(1))]:
            fresh, rows, held_out = model(), np.asfortranarray(x[train]), x[test]
            for lam in lams:
                set_lambda(fresh, lam, len(rows))
                fresh.fit(rows, y[train]).predict(held_out)

    def set_alpha(model: object, lam: float, n: int) -> None:
        model.alpha = lam

    def set_c(model: object, lam: float, n: int) -> None:
        model.C = 1 / (lam * n)

    peers = {
        "glum": lambda: glum.GeneralizedLinearRegressorCV(family=family, l1_ratio=1, alphas=lams, cv=splits).fit(x, y)
    }
    if family == "gaussian":
        peers["scikit-learn LassoCV"] = lambda: LassoCV(alphas=lams, cv=splits).fit(x, y)
        peers["skglm"] = lambda: warm_paths(lambda: skglm.Lasso(warm_start=True), set_alpha)
    else:
        model = functools.partial(LogisticRegression, l1_ratio=1, solver="liblinear")
        peers["scikit-learn liblinear"] = lambda: warm_paths(model, set_c)
        peers["skglm"] = lambda: warm_paths(lambda: skglm.SparseLogisticRegression(warm_start=True), set_alpha)
    return peers


def seconds_up_to(work: object, limit: float) -> float | None:
    process = multiprocessing.get_context("fork").Process(target=work)
    elapsed = seconds(lambda: (process.start(), process.join(limit)))
    if process.is_alive():
        process.kill()
        return None
    if process.exitcode:
        raise RuntimeError("a peer failed")
    return elapsed


def main() -> None:
    speed_header("10-fold paths, one thread, AR(0.6) covariates")
    accuracy = []
    for family, p, target in (("gaussian", 1000, 5), ("binomial", 200, 2)):
        frame = sd.simulate("correlated", 10_000, p=p, family=family)
        x, y = frame.iloc[:, 1:-1].to_numpy(), frame["y"].to_numpy()
        x, fold = (x - x.mean(axis=0)) / x.std(axis=0), row_bucket(np.arange(len(y)), 0, Stream.FOLDS, 10)
        work, call = f"lasso, {family}, 10,000 x {p:,}", functools.partial(ours, frame, family)
        with threadpoolctl.threadpool_limits(1):
            lasso, scad, usual = timed(*(functools.partial(call, *a) for a in (["lasso"], ["scad"], ["lasso", False])))
            path = call("lasso")
            theirs, coef, scores = glmnet(x, y, fold, path.lams, family)
            faster(work, lasso, "cv.glmnet", theirs, target)
            faster("the same, stopping past the minimum (the default)", usual, "cv.glmnet", theirs)
            within("SCAD", scad, "our lasso", lasso, 2 if family == "gaussian" else None)
            splits = [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in range(10)]
            small = [(np.arange(200), np.arange(200, 300))] * 2
            for peer in python_peers(x[:300, :5], y[:300], small, path.lams[:2], family).values():
                peer()  # So that no compilation is timed.
            for name, peer in python_peers(x, y, splits, path.lams, family).items():
                if (once := seconds_up_to(peer, PEER_SECONDS)) is None:
                    ratio = f"over {PEER_SECONDS / lasso.median:.0f}x faster"
                    row(work, lasso, name, f"stopped at {PEER_SECONDS}", ratio, "1x faster: met")
                else:
                    faster(work, lasso, name, Timing(once, once), 1)
        betas = path.betas + np.eye(p + 1)[0] * (y.mean() if family == "gaussian" else 0)
        violations = [f"{worst_violation(x, y, each, path.lams, family):.1e}" for each in (betas, coef)]
        accuracy.append((family, *violations, f"{np.abs(path.scores[: len(scores)] / scores - 1).max():.2%}"))
    header("Accuracy", "family", "worst violation of optimality", "glmnet's", "gap between the cross-validation curves")
    for cells in accuracy:
        row(*cells)
