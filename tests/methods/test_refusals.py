"""Bad arguments and tables are refused with their cause."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from tests.laws.models import table

ROWS = table(0, 200)
VECTORS = pa.table({"v": [[1.0, 2.0]] * 3, "y": [1.0, 2.0, 4.0], "x": [1.0, 3.0, 2.0]})
MEAN = sd.stats.mean("x")


def glm(terms, rows=ROWS, **options):
    return sd.glm(rows, f"amount ~ {terms}", **options)


REFUSALS = {
    "has no terms": lambda: glm("0"),
    "no more rows than coefficients": lambda: glm("x + z", ROWS[:3]),
    "No block has more rows": lambda: glm("x + z", ROWS[:3], combine="average", blocks=1),
    "every weight is zero": lambda: glm("x", ROWS.assign(w=0), weights="w", combine="average", blocks=2),
    "blocks must be a whole number": lambda: glm("x", combine="average", blocks="many"),
    "only splits the work, which absorbed": lambda: glm("x | unit", by="g"),
    "4 rows for 4 slopes and levels": lambda: glm("x + z | g", ROWS[:4].assign(g=list("aabb"))),
    "power= belongs to": lambda: glm("x", power=1.5),
    "both df and": lambda: glm("ns(x, df=3, knots=[0])"),
    "is a vector column": lambda: sd.glm(VECTORS, "y ~ x", by="v"),
    "means have none": lambda: glm("x | unit").means(),
    "no intervals": lambda: glm("x | unit").predict(ROWS, interval="confidence"),
    "no variable": lambda: glm("1").margins(),
    "No term was named": lambda: glm("x").wald_test([]),
    "no standard error for": lambda: glm("x + I(2 * x)").wald_test("I(2 * x)"),
    "3 values for 2 terms": lambda: glm("x + z").wald_test(["x", "z"], [1, 2, 3]),
    "Prediction intervals need": lambda: sd.subsample(ROWS, "amount ~ x", k=50).predict(ROWS, interval="prediction"),
    "takes no offset": lambda: sd.iboss(ROWS, "amount ~ x + offset(o)", k=50),
    "leaves nothing of k=20": lambda: sd.subsample(ROWS, "amount ~ h", k=20, pilot_size=19),
    "already has a column": lambda: sd.select(ROWS, "x", method="uniform", weight_column="w"),
    "gamma= belongs to": lambda: sd.penalized(ROWS, "amount ~ x", gamma=3),
    "l1_ratio= belongs to": lambda: sd.penalized(ROWS, "amount ~ x", l1_ratio=0.5),
    "Only slopes can be debiased": lambda: sd.debiased(ROWS, "amount ~ x", terms="Intercept"),
    "No block has enough rows": lambda: sd.debiased(ROWS[:3], "amount ~ x + z"),
    "no bootstrap": lambda: sd.debiased(ROWS, "amount ~ x + z", bootstrap=0).threshold(),
    "must name one slope": lambda: sd.score_test(ROWS, "amount ~ x + g", term="g"),
    "constant or collinear": lambda: sd.score_test(ROWS.assign(z=1.0), "amount ~ x + z", term="z"),
    "Pass only one of the two": lambda: sd.jackknife(ROWS, MEAN, precision=0.1, subsamples=5),
    "needs key=": lambda: sd.update_subdata(ROWS, "x", path="unused", key=[]),
    "is categorical": lambda: sd.update_subdata(ROWS, "g", path="unused", key="id"),
    "delimiter must be": lambda: sd.csv("unused.csv", delimiter="::"),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_it_is_refused(cause):
    with pytest.raises(sd.SubdataError, match=cause):
        REFUSALS[cause]()


def test_effects_with_too_many_levels_are_refused(thresholds):
    thresholds(max_inverted_levels=3)
    with pytest.raises(sd.SubdataError, match="needs each row's leverage"):
        glm("x | unit + year", cov="hc2")
    thresholds(surveyed_levels=2, max_shared_levels=3)
    with pytest.raises(sd.SubdataError, match="Only the largest effect, 'unit'"):
        glm("x | unit + year")


def test_csv_files_with_different_headers_are_refused(tmp_path):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    ROWS.rename(columns={"x": "other"}).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(sd.SubdataError, match="different headers"):
        sd.csv(tmp_path)


DOUBTS = {
    "so uneven that they count as": lambda: glm(
        "x", ROWS.assign(c=np.maximum(ROWS["id"] // 20, ROWS["id"] - 160)), cluster="c"
    ),
    "bias may exceed": lambda: sd.glm(ROWS, "count ~ x + z", family="poisson", combine="weighted", blocks=8),
    "under 10 rows for each": lambda: sd.subsample(ROWS, "amount ~ x + z + w + o", k=30),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_it_warns(doubt):
    assert doubt in " ".join(DOUBTS[doubt]().warnings)


def test_steps_that_run_out_are_reported_by_every_plan(thresholds):
    thresholds(newton_steps=1)
    rows = pd.concat([ROWS] * 2)
    assert set(sd.glm_by(rows, "count ~ x", by="year", family="poisson")["status"]) == {"not converged"}
    assert "did not converge" in sd.glm(rows, "count ~ x | unit", family="poisson").warnings[0]
