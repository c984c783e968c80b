import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spark_subdata as sd
from spark_subdata.design.columns.tally import Tally
from spark_subdata.design.syntax.formula import parse_formula
from spark_subdata.engine.dataset import Dataset
from spark_subdata.sources.memory import MemorySource


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    numeric = {name: rng.uniform(1, 2, 200) for name in ("y", "x", "z", "a b")}
    text = {name: rng.choice(list(levels), 200) for name, levels in {"g": "cab", "h": "vu", "f": "srqp"}.items()}
    return pd.DataFrame(numeric | text).assign(m=rng.choice([10, 2, 1], 200))


def model_matrix(frame, formula):
    source = MemorySource(frame)
    dataset = Dataset(source, parse_formula(formula, source.schema), missing="drop").freeze()
    batch = pa.RecordBatch.from_pandas(frame)
    rows = dataset.encoder.encode(batch, np.arange(len(frame)), 0, Tally()).rows
    matrix = pd.DataFrame(rows.x.to_array(), columns=dataset.design.names)
    if dataset.design.intercept:
        matrix.insert(0, "Intercept", 1.0)
    return matrix


@pytest.mark.parametrize(
    "terms",
    [
        ".", ". - g", "g * h", "g:h", "0 + g:h", "0 + g + h", "x:g", "x + x:g", "g * h * f", "g:h:f", "h + g:h:f",
        "x * z * g", "g / x", "(x + z + h) ** 2", "g:x:h + g", "C(m) + x", "C(g, Treatment('b')) * x",
        "C(m, Treatment(reference=10))", "log(`a b` + 1) + `a b`", "I(x ** 2) + I(-x / z) + {x * z}",
        "exp(x):g - 1", "I(x > 1.5)", "log10(x) + log2(z) + I(1e-3 * x)",
    ],
)  # fmt: skip
def test_names_and_values_are_formulaics(frame, terms):
    expected = formulaic.model_matrix(f"y ~ {terms}", frame).rhs
    found = model_matrix(frame, f"y ~ {terms}")
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected.astype(float))


def test_vectors_interact_like_their_columns(frame):
    packed = frame.assign(v=list(frame[["x", "z"]].to_numpy()))
    found = model_matrix(packed, "y ~ 0 + h:v")
    assert list(found.columns) == ["h[u]:v[0]", "h[v]:v[0]", "h[u]:v[1]", "h[v]:v[1]"]
    np.testing.assert_allclose(found, model_matrix(frame, "y ~ 0 + h:x + h:z"))


@pytest.mark.parametrize(
    "term",
    [
        "__import__('pathlib').Path('{path}').touch()", "I(open('{path}', 'w'))", "I(x.__class__)", "np.load(x)",
        "I([x for x in z])", "I(lambda: x)", "standardize(x)", "C(g, open('{path}', 'w'))", "I(x[0])", "log(x, 2)",
        "log(g)", "2:x", "x | z", "log(x", "x +* z", "I(1)", "y", "C(x + z)", "I(x + 'a')",
    ],
)  # fmt: skip
def test_nothing_else_is_allowed_or_run(frame, term, tmp_path):
    with pytest.raises(sd.SubdataError) as caught:
        model_matrix(frame, "y ~ " + term.format(path=tmp_path / "ran"))
    assert "_sd" not in str(caught.value)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("formula", ["x + z", "~ x", "y ~", "y + z ~ x", "y ~ x ~ z", "g ~ x", None])
def test_a_formula_needs_one_numeric_response(frame, formula):
    with pytest.raises(sd.SubdataError):
        model_matrix(frame, formula)
