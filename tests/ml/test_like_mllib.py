"""What MLlib's users expect of a stage."""

import numpy as np
import pytest
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.evaluation import BinaryClassificationEvaluator, MulticlassClassificationEvaluator
from pyspark.ml.feature import RFormula
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import spark_subdata as sd
from spark_subdata import ml
from tests.sessions import KIND
from tests.tables import sparse_frame, write_parts


@pytest.fixture(scope="module")
def rows(spark, tmp_path_factory):
    if KIND == "connect" and spark.version < "4":
        pytest.skip("pyspark.ml needs Spark 4 on Connect")
    frame = sparse_frame(400, 6, "binomial").assign(g=np.tile(["a", "a", "b", "c"], 100))
    table = spark.read.parquet(str(write_parts(frame, tmp_path_factory.mktemp("ml") / "t", 1)))
    return RFormula(formula="y ~ x1 + x3 + g").fit(table).transform(table)


@pytest.mark.parametrize("name", [name for name in ml.__all__ if not name.endswith("Model")])
def test_every_param_has_a_getter_and_a_setter(name):
    stage = getattr(ml, name)()
    for param in stage.params:
        suffix = param.name[0].upper() + param.name[1:]
        default = getattr(stage, f"get{suffix}")()
        if default is not None:
            assert getattr(stage, f"set{suffix}")(default) is stage and stage.getOrDefault(param) == default
        assert hasattr(stage, f"set{suffix}")
    assert stage.setSeed(4).getSeed() == 4 and stage.getMissing() == "drop"


def test_a_binomial_model_scores_as_logistic_regression_does(rows):
    model = ml.DistributedGLM().setFamily("binomial").fit(rows)
    peer = LogisticRegression(tol=1e-12, threshold=0.3).fit(rows)
    expected = peer.transform(rows).take(20)
    assert model.transform(rows).first()["prediction"] == pytest.approx(expected[0]["probability"][1], abs=1e-5)
    for found, row in zip(model.setThreshold(0.3).transform(rows).take(20), expected):
        assert found["prediction"] == row["prediction"] == model.predict(row["features"])
        for column, method in (("probability", model.predictProbability), ("rawPrediction", model.predictRaw)):
            np.testing.assert_allclose(
                [found[column].toArray(), method(row["features"]).toArray()], [row[column].toArray()] * 2, atol=1e-4
            )
    assert model.transform(rows).columns == peer.transform(rows).columns


def test_cross_validation_with_the_evaluator_as_it_comes(rows):
    stage = ml.DistributedGLM(family="binomial")
    grid = ParamGridBuilder().addGrid(stage.link, ["logit", "probit"]).build()
    tuned = CrossValidator(
        estimator=stage, estimatorParamMaps=grid, evaluator=BinaryClassificationEvaluator(), numFolds=2
    )
    assert min(tuned.fit(rows).avgMetrics) > 0.7


def test_the_vectors_own_names_are_shown_and_saved(spark, automatic_route, rows, tmp_path):
    rows.write.parquet(stored := str(tmp_path / "t"))
    ml.DistributedGLM().fit(spark.read.parquet(stored)).summary.save(tmp_path / "fit.json")
    fit = sd.load(tmp_path / "fit.json")
    assert fit.table["feature"].tolist() == ["Intercept", "x1", "x3", "g_a", "g_b"]
    assert fit.table["feature"].equals(ml.DistributedGLM().fit(rows).summary.table["feature"])
    assert list(fit.table.index[1:3]) == ["features[0]", "features[1]"] and "g_a" in fit.summary()
    assert "g_a" in [label.get_text() for label in fit.plot().axes[0].get_yticklabels()]


def test_the_multinomial_stage_scores_as_logistic_regression_does_and_is_saved(rows, tmp_path):
    rows = rows.withColumn("label", (rows["y"] + (rows["x5"] > 0.5).cast("double")))
    ml.MultinomialLogit(reference=1).fit(rows).save(str(tmp_path / "model"))
    model, peer = ml.MultinomialLogitModel.load(str(tmp_path / "model")), LogisticRegression(tol=1e-12).fit(rows)
    found, expected = model.transform(rows), peer.transform(rows)
    assert found.columns == expected.columns
    for metric in ("f1", "logLoss"):
        evaluator = MulticlassClassificationEvaluator(metricName=metric)
        assert evaluator.evaluate(found) == pytest.approx(evaluator.evaluate(expected), rel=1e-5)
    row = found.first()
    assert model.predict(row["features"]) == row["prediction"]
    np.testing.assert_allclose(model.predictRaw(row["features"]), row["rawPrediction"])
    slopes = peer.coefficientMatrix.toArray()
    np.testing.assert_allclose(model.coefficientMatrix.toArray(), slopes - slopes[1], atol=1e-4)
