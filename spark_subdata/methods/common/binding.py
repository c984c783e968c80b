"""From a likelihood method's arguments to its dataset."""

from ...design.formula import parse_formula, parse_numeric
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.families.base import Family
from ...sources.routes import Data, as_source


def bind_model(
    data: Data, formula: str, family: Family, *, weights: str | None, offset: str | None, by: str | None, missing: str
) -> Dataset:
    """Parse the formula, weights and offset against the table. The dot leaves out the columns of the last three."""
    source = as_source(data)
    weight_variable = None if weights is None else parse_numeric(weights, source.schema, "weights")
    offset_variable = None if offset is None else parse_numeric(offset, source.schema, "offset")
    reserved = [name for each in (weight_variable, offset_variable) if each for name in each.expression.columns]
    model = parse_formula(formula, source.schema, [*reserved, by] if by else reserved)
    if not (model.terms or model.intercept):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    return Dataset(source, model, missing=missing, weight=weight_variable, offset=offset_variable, by=by, family=family)
