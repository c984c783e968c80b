"""From a likelihood method's arguments to its dataset."""

from typing import Any

from ...design.columns import Kind
from ...design.formula import Variable, parse_formula, parse_numeric
from ...engine.cells import expected_cells, group_rows
from ...engine.checked_table import find_inputs
from ...engine.dataset import Dataset
from ...errors import SubdataError
from ...kernels.families.base import Family
from ...sources.routes import Data, as_source
from .grouped import GroupedDataset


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
    may_group: bool = False,
) -> Dataset:
    """Parse the formula, weights and offset against the table. The dot leaves out their columns, and ``by``.

    A method ``may_group`` equal rows if it only takes sums over them, and is blind to their order.
    """
    source = as_source(data)
    texts = {"weights": weights, "offset": offset, "freq_weights": freq_weights}
    given = {role: parse_numeric(text, source.schema, role) for role, text in texts.items() if text is not None}
    reserved = [name for variable in given.values() for name in variable.expression.columns]
    model = parse_formula(formula, source.schema, [*reserved, by] if by else reserved)
    if not (model.terms or model.intercept):
        raise SubdataError(f"The formula {formula!r} has no terms. Add one, or keep the intercept.")
    options: dict[str, Any] = {"weight": given.get("weights"), "offset": given.get("offset"), "family": family}
    options |= {"missing": missing, "by": by}
    variables = [each for each in (model.response, *model.variables, *given.values()) if each]
    expected = None
    if may_group and freq_weights is None and _takes_several_passes(family, variables):
        inputs = find_inputs(source, variables, by, missing)
        expected = expected_cells(source, inputs)
        cells = group_rows(source, inputs, expected) if expected else None
        if cells is not None:
            return GroupedDataset(source, cells, inputs, model, **options)
    dataset = Dataset(source, model, frequency=given.get("freq_weights"), **options)
    dataset.passes += bool(expected)  # A grouping that was given up.
    return dataset


def _takes_several_passes(family: Family, variables: list[Variable]) -> bool:
    """And so could be spared some. Vectors are never grouped."""
    kinds = {variable.kind for variable in variables}
    return Kind.VECTOR not in kinds and (Kind.CATEGORY in kinds or not family.is_linear)
