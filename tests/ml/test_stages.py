import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import spark_subdata as sd
from spark_subdata.ml import (
    DebiasedLasso,
    DistributedGLM,
    IBOSSRegression,
    QuantileRegression,
    SplitAndConquerGLM,
    SubdataSelector,
    SubsampleGLM,
)
from tests.sessions import KIND
from tests.tables import sparse_frame, write_parts

COLUMNS = [f"x{j}" for j in range(1, 7)]
FRAME = sparse_frame(600, 6, "poisson").rename(columns={"y": "the label"}).assign(w=np.arange(600) % 3 + 1.0, o=0.1)
FORMULA = "`the label` ~ " + " + ".join(COLUMNS)


@pytest.fixture(scope="module")
def data(spark, tmp_path_factory):
    if KIND == "connect" and spark.version < "4":
        pytest.skip("pyspark.ml needs Spark 4 on Connect")
    return spark.read.parquet(str(write_parts(FRAME, tmp_path_factory.mktemp("ml") / "t", 1)))


def pipeline(*stages):
    return Pipeline(stages=[VectorAssembler(inputCols=COLUMNS, outputCol="features"), *stages])


@pytest.mark.parametrize(
    ("kind", "params", "expected"),
    [
        pytest.param(IBOSSRegression, {"k": 120}, lambda: sd.iboss(FRAME, FORMULA, k=120), marks=pytest.mark.smoke),
        (SubsampleGLM, {"k": 120, "pilotSize": 40}, lambda: sd.subsample(FRAME, FORMULA, k=120, pilot_size=40)),
        (
            DistributedGLM,
            {"family": "poisson", "offsetCol": "o"},
            lambda: sd.glm(FRAME, FORMULA, family="poisson", offset="o"),
        ),
        (
            SplitAndConquerGLM,
            {"lam": 0.1, "blocks": 2, "refit": False},
            lambda: sd.penalized(FRAME, FORMULA, lam=0.1, blocks=2, refit=False),
        ),
        (
            DistributedGLM,
            {"freqWeightCol": "w", "cov": "hc3"},
            lambda: sd.glm(FRAME, FORMULA, freq_weights="w", cov="hc3"),
        ),
        (
            SplitAndConquerGLM,
            {"inference": "split", "cov": "hc1"},
            lambda: sd.penalized(FRAME, FORMULA, inference="split", cov="hc1"),
        ),
        (DebiasedLasso, {"weightCol": "w"}, lambda: sd.debiased(FRAME, FORMULA, weights="w")),
        (QuantileRegression, {"q": 0.9, "offsetCol": "x1"}, lambda: sd.quantreg(FRAME, FORMULA, q=0.9, offset="x1")),
    ],
)
def test_a_pipeline_fits_saves_and_loads(spark, data, tmp_path, kind, params, expected):
    estimator, fit = kind(labelCol="the label", predictionCol="mean", **params), expected()
    estimator.save(str(tmp_path / "estimator"))
    model = pipeline(kind.load(str(tmp_path / "estimator"))).fit(data)
    model.save(path := str(tmp_path / "model"))
    loaded = PipelineModel.load(path)
    stage = loaded.stages[-1]
    np.testing.assert_allclose([stage.intercept, *stage.coefficients], fit.coef, rtol=1e-6)
    np.testing.assert_allclose(stage.summary.table["std_error"], fit.table["std_error"], rtol=1e-5)
    np.testing.assert_allclose(
        loaded.transform(data).select("mean").toPandas()["mean"], fit.predict(FRAME)["prediction"], rtol=1e-6
    )
    for _ in range(2):
        stage.write().overwrite().save(path)
    assert type(stage).load(path).uid == stage.uid


def test_the_glm_equals_mllibs(spark, data):
    params = {"labelCol": "the label", "weightCol": "w", "family": "poisson", "fitIntercept": False}
    ours, theirs = (
        pipeline(kind(**params)).fit(data).stages[-1] for kind in (DistributedGLM, GeneralizedLinearRegression)
    )
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, rtol=1e-5)
    assert ours.intercept == 0


def test_the_selector_and_cross_validation(spark, data, tmp_path):
    pipeline(SubdataSelector(k=60)).fit(data).save(path := str(tmp_path / "selector"))
    rows = PipelineModel.load(path).transform(data).select("x1").toPandas()
    assert sorted(rows["x1"]) == sorted(sd.select(FRAME, COLUMNS, k=60)["x1"])

    lasso = SplitAndConquerGLM(labelCol="the label", blocks=1, refit=False)
    grid = ParamGridBuilder().addGrid(lasso.lam, [50.0, 0.01]).build()
    search = CrossValidator(
        estimator=pipeline(lasso),
        estimatorParamMaps=grid,
        evaluator=RegressionEvaluator(labelCol="the label"),
        numFolds=2,
    )
    assert search.fit(data).bestModel.stages[-1].summary.lam == 0.01
    with pytest.raises(sd.SubdataError, match="no Param 'weightCol'"):
        IBOSSRegression(weightCol="w")


@pytest.mark.skipif(KIND != "classic", reason="MLflow moves Spark models through the JVM")
def test_a_model_logs_to_mlflow(spark, data, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "staging"))
    mlflow = pytest.importorskip("mlflow")

    mlflow.set_tracking_uri((tmp_path / "runs").as_uri())
    model = pipeline(DistributedGLM(labelCol="the label")).fit(data)
    with mlflow.start_run():
        logged = mlflow.spark.log_model(model, "model", pip_requirements=["pyspark"])
    assert mlflow.spark.load_model(logged.model_uri).stages[-1].coefficients == model.stages[-1].coefficients
