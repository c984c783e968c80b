"""Formula text to terms. formulaic parses it; nothing in it is evaluated."""

import ast
import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ..errors import SubdataError
from .columns import Kind, find_field, kind_of
from .expressions import Expression, column_expression, from_syntax

_TOKEN = re.compile(
    r"""`(?P<quoted>(?:[^`]|``)*)`
      | '[^']*' | "[^"]*"
      | \.?\d[\w.]*
      | (?P<bare>[^\W\d](?:[\w.]|[^\x00-\x7f\s])*+)(?!\s*(?:\(|=(?!=)))
      | [^\W\d][\w.]*""",
    re.VERBOSE,
)
# The first bar outside quotes.
ABSORBING_BAR = re.compile(r"""(?P<terms>(?:`[^`]*`|'[^']*'|"[^"]*"|[^|`'"])*+)\|(?P<effects>.*)""", re.DOTALL)
_PLACEHOLDER = re.compile(r"_sd\d+_")


@dataclass(frozen=True)
class Variable:
    """One factor of a term, before the data has been seen."""

    label: str
    expression: Expression
    kind: Kind = Kind.NUMBER
    reference: str | None = None


@dataclass(frozen=True)
class Formula:
    response: Variable | None
    terms: tuple[tuple[Variable, ...], ...]
    intercept: bool

    @property
    def columns(self) -> set[str]:
        """Those that the terms use."""
        return {name for variable in self.variables for name in variable.expression.columns}

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


class _Names:
    """Stands a plain identifier in for each column, so that no name can be taken for syntax."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema
        self.column_of = {f"_sd{i}_": name for i, name in enumerate(schema.names)}
        self.placeholder_of = {name: placeholder for placeholder, name in self.column_of.items()}

    def hide(self, text: str) -> str:
        def replace(token: re.Match[str]) -> str:
            name = token["bare"] if token["quoted"] is None else token["quoted"].replace("``", "`")
            if name is None:
                return token[0]
            return f" {self.placeholder_of[find_field(self.schema, name).name]} "

        return _TOKEN.sub(replace, text)

    def show(self, text: str) -> str:
        return _PLACEHOLDER.sub(lambda found: quote(self.column_of.get(found[0], found[0])), text)

    def variable(self, text: str) -> Variable:
        if text in self.column_of:
            return column_variable(self.schema, self.column_of[text])
        label = self.show(text)
        try:
            node = ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise SubdataError(f"{label!r} is not a column or an expression. Check its spelling.") from None
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "C":
            return self._categorical(node, label)
        expression = from_syntax(node, self.column_of, label)
        if not expression.columns:
            raise SubdataError(f"{label!r} uses no column. Remove it, or write arithmetic inside I().")
        for name in expression.columns:
            if (kind := kind_of(self.schema, name)) is not Kind.NUMBER:
                raise SubdataError(f"{label!r} needs numbers, but column {name!r} is {kind.value}. Convert it.")
        return Variable(label, expression)

    def _categorical(self, call: ast.Call, label: str) -> Variable:
        match [*call.args, *call.keywords]:
            case [ast.Name(id=name)]:
                reference = None
            case [
                ast.Name(id=name),
                ast.Call(func=ast.Name(id="Treatment"), args=[level], keywords=[])
                | ast.Call(func=ast.Name(id="Treatment"), args=[], keywords=[ast.keyword("reference", level)]),
            ]:
                reference = str(level.value) if isinstance(level, ast.Constant) else ast.unparse(level)
            case _:
                raise SubdataError(f"{label!r} is not allowed. Write C(column) or C(column, Treatment('level')).")
        if kind_of(self.schema, self.column_of[name]) is Kind.VECTOR:
            raise SubdataError(f"{label!r} cannot treat a vector column as categorical. Remove C().")
        return Variable(label, column_expression(self.column_of[name]), Kind.CATEGORY, reference)


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else "`" + name.replace("`", "``") + "`"


def column_variable(schema: pa.Schema, name: str) -> Variable:
    """A column as it stands."""
    return Variable(name, column_expression(name), kind_of(schema, name))


def parse_numeric(text: str, schema: pa.Schema, role: str) -> Variable:
    """A numeric column, or a row-wise expression such as ``log(exposure)``."""
    if not isinstance(text, str):
        raise SubdataError(f"{role} must be a column's name, not a {type(text).__name__}.")
    if text in schema.names:
        return _require_numeric(column_variable(schema, text), role)
    names = _Names(schema)
    variable = names.variable(names.hide(text).strip())
    return _require_numeric(Variable(text, variable.expression, variable.kind), role)


def _require_numeric(variable: Variable, role: str) -> Variable:
    if variable.kind is not Kind.NUMBER:
        raise SubdataError(
            f"{role} must be numeric, but {variable.label!r} is {variable.kind.value}. "
            "Convert it to numbers (0 and 1 for two classes)."
        )
    return variable


def parse_formula(text: str, schema: pa.Schema, reserved: Collection[str] = ()) -> Formula:
    """Parse ``response ~ terms``. The dot stands for all columns but the response's and ``reserved``."""
    # Imported here because workers never parse, and it takes a while to load.
    import formulaic

    if not isinstance(text, str):
        raise SubdataError(f"The formula must be a string such as 'y ~ x1 + x2', not {text!r}.")
    if ABSORBING_BAR.fullmatch(text):
        raise SubdataError(
            f"Only sd.glm absorbs effects after a bar, as {text!r} asks. Write an effect as a term, C(column)."
        )
    names = _Names(schema)
    hidden = names.hide(text)
    left, tilde, right = hidden.partition("~")
    if not (tilde and left.strip() and right.strip()):
        raise SubdataError(f"The formula {text!r} needs two sides. Write it as 'y ~ x1 + x2'.")
    excluded = {*_PLACEHOLDER.findall(left), *(names.placeholder_of.get(name) for name in reserved)}
    available = [placeholder for placeholder in names.column_of if placeholder not in excluded]
    try:
        parsed = formulaic.Formula.from_spec(hidden, context={"__formulaic_variables_available__": available})
        [[response]] = [[factor.expr for factor in term.factors] for term in parsed.lhs]
        terms = [[factor.expr for factor in term.factors] for term in parsed.rhs]
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        reason = names.show(str(error).splitlines()[0])
        raise SubdataError(f"The formula {text!r} cannot be parsed: {reason}") from None
    except (ValueError, AttributeError):
        raise SubdataError(f"The formula {text!r} must have one response and one list of terms.") from None
    if [response] in terms:
        raise SubdataError(f"The response {names.show(response)!r} is also a term. Remove it on the right.")
    return Formula(
        _require_numeric(names.variable(response), "The response"),
        tuple(tuple(names.variable(factor) for factor in term) for term in terms if term != ["1"]),
        intercept=["1"] in terms,
    )


def parse_columns(columns: str | Sequence[str], schema: pa.Schema, reserved: Collection[str] = ()) -> Formula:
    """Terms from a list of columns or row-wise expressions, or from a whole formula."""
    if isinstance(columns, str):
        if "~" in columns and columns not in schema.names:
            return parse_formula(columns, schema, reserved)
        columns = [columns]
    if not isinstance(columns, Collection) or not all(isinstance(name, str) for name in columns):
        raise SubdataError(f"Give the columns as a list of names, not {columns!r}.")
    names = _Names(schema)

    def variable(text: str) -> Variable:
        is_expression = "(" in text and text not in schema.names
        return names.variable(names.hide(text).strip()) if is_expression else column_variable(schema, text)

    variables = [variable(text) for text in dict.fromkeys(columns)]
    return Formula(None, tuple((each,) for each in variables), intercept=True)
