"""sd.debiased against hidimstat, and against the cost of its Gram matrices."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import threadpoolctl

import spark_subdata as sd
from spark_subdata.sources.memory import MemorySource

from .harness import DATA, faster, header, row, speed_header, start_spark, timed, watching_memory, within


def on_one_thread(frame: object, blocks: int) -> object:
    source = MemorySource(frame)
    source.runner.cores = source.runner.threads = 1
    return sd.debiased(source, "y ~ . - id", blocks=blocks)


def main() -> None:
    from hidimstat import DesparsifiedLasso
    from sklearn.linear_model import Lasso, LassoCV

    speed_header("Debiasing every term, one thread")
    with threadpoolctl.threadpool_limits(1):
        frame = sd.simulate("correlated", 1000, coef=[1, 1, 1])
        x, y, lam = frame.iloc[:, 1:-1].to_numpy(), frame["y"].to_numpy(), np.sqrt(2 * np.log(1000) / 1000)

        def peer() -> object:
            # It takes only a LassoCV as its pilot, here with the one lambda.
            model = DesparsifiedLasso(LassoCV(alphas=[lam], cv=2), model_x=Lasso(lam), preconfigure_model_x_path=False)
            return model.fit_importance(x, y)

        ours, theirs = timed(lambda: on_one_thread(frame, 1), peer)
        faster("n = d = 1,000, K = 1", ours, "hidimstat", theirs, 10)

        table = pa.Table.from_pandas(frame := sd.simulate("sparse", 5000))
        parts = [np.ascontiguousarray(part) for part in np.split(frame.iloc[:, 1:-1].to_numpy(), 10)]
        ours, grams = timed(lambda: on_one_thread(table, 10), lambda: [(part.T @ part).shape for part in parts])
        within("n = d = 5,000, K = 10", ours, "the 10 Gram matrices", grams, 10)

    DATA.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path := DATA / "sparse.parquet", row_group_size=2500, use_dictionary=False)
    spark = start_spark()
    with watching_memory() as peak:
        sd.debiased(sd.parquet(path), "y ~ . - id", blocks=10)
    header("The same on Spark", "work", "largest worker (MB)", "target")
    row("n = d = 5,000, K = 10", f"{peak.worker:.0f}", "under 1,000")
    spark.stop()
