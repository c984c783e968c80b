"""From a likelihood method's arguments to its dataset."""

from ...design.formula import parse_formula, parse_numeric
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.families.base import Family
from ...sources.routes import Data, as_source


def bind_model(
    data: Data,
    formula: str,
    family: Family,
    *,
    weights: str | None,
    offset: str | None,
    by: str | None,
    missing: str,
    freq_weights: str | None = None,
) -> Dataset:
    """Parse the formula, weights and offset against the table. The dot leaves out their columns, and ``by``."""
    source = as_source(data)
    texts = {"weights": weights, "offset": offset, "freq_weights": freq_weights}
    given = {role: parse_numeric(text, source.schema, role) for role, text in texts.items() if text is not None}
    reserved = [name for variable in given.values() for name in variable.expression.columns]
    model = parse_formula(formula, source.schema, [*reserved, by] if by else reserved)
    if not (model.terms or model.intercept):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    return Dataset(
        source,
        model,
        missing=missing,
        weight=given.get("weights"),
        offset=given.get("offset"),
        frequency=given.get("freq_weights"),
        by=by,
        family=family,
    )
