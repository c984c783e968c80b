"""Formula text to terms. formulaic does the algebra; nothing in a formula is evaluated."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ...doubts import Doubt, InputWarning
from ...errors import SubdataError
from ..columns.categories import Level
from ..columns.keys import Key, key_columns
from ..columns.kinds import Kind, matching_names
from ..columns.marks import in_the_dot
from ..columns.tally import Tally
from .expressions import Expression, combined
from .variables import PLACEHOLDER, Names, Variable, column_variable, idle_removals, in_python, lost_power, quote, sides

# The first bar outside quotes.
ABSORBING_BAR = re.compile(r"""(?P<terms>(?:`[^`]*`|'[^']*'|"[^"]*"|[^|`'"])*+)\|(?P<effects>.*)""", re.DOTALL)

_NAME = r"`(?:[^`]|``)*`|[^\s+:^*/|()`~-]+"
_COLUMN = re.compile(rf"\s*(?:C\(\s*(?P<wrapped>{_NAME})\s*\)|(?P<bare>{_NAME}))\s*(?P<next>[+:^]|$)")


@dataclass(frozen=True)
class Formula:
    response: Variable | None
    terms: tuple[tuple[Variable, ...], ...]
    intercept: bool
    offset: Variable | None = None
    trials: Variable | None = None  # Of cbind(successes, failures), whose response is the share.
    doubts: tuple[Doubt, ...] = ()
    # Once its constants are known: which value of a label is the event.
    event: str | None = None
    labels: tuple[Level, ...] = ()  # Both of its values.
    # What that pass saw, which every later pass must see too.
    surveyed: Tally | None = None
    # With instruments, the exogenous terms are first. This has where the endogenous begin, and then the instruments.
    sections: tuple[int, ...] = ()

    @property
    def stages(self) -> list["Formula"]:
        """The formula with its endogenous terms, and with its instruments in their place. Without any, only itself."""
        if not self.sections:
            return [self]
        endogenous, instruments = self.sections
        own_terms = self.terms[:instruments], self.terms[:endogenous] + self.terms[instruments:]
        return [replace(self, terms=terms, sections=()) for terms in own_terms]

    @property
    def columns(self) -> set[str]:
        """The columns that the terms use."""
        return {name for variable in self.variables for name in variable.expression.columns}

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


def parse_numeric(text: str, schema: pa.Schema, role: str) -> Variable:
    """A numeric column, or a row-wise expression such as ``log(exposure)``."""
    if not isinstance(text, str):
        raise SubdataError(f"{role} must be a column's name, not a {type(text).__name__}.")
    if matching_names(schema, text):
        return _require_numeric(column_variable(schema, text), role)
    names = Names(schema)
    return _without_constants(_require_numeric(replace(names.variable(names.hide(text).strip()), label=text), role))


def _without_constants(variable: Variable) -> Variable:
    if variable.expression.standardisers:
        raise SubdataError(
            f"center() and scale() are only for a model's formula. Write {variable.label!r} with numbers."
        )
    return variable


def _require_numeric(variable: Variable, role: str, remedy: str = "Convert it to numbers") -> Variable:
    if variable.kind is not Kind.NUMBER or variable.curve:
        what = "a curve" if variable.curve else variable.kind.value
        raise SubdataError(f"{role} must be numeric, but {variable.label!r} is {what}. {remedy}.")
    return variable


def joined(operation: str, *variables: Variable | None) -> Variable | None:
    """The sum or product of those that are given."""
    given = [variable for variable in variables if variable]
    if len(given) <= 1:
        return next(iter(given), None)
    label = f" {operation} ".join(variable.label for variable in given)
    return Variable(label, combined(operation, [variable.expression for variable in given]))


def parse_formula(
    text: str, schema: pa.Schema, reserved: Collection[str] = (), is_binomial: bool = False, takes_offset: bool = False
) -> Formula:
    """Parse ``response ~ terms``. The dot stands for all columns but the response's and ``reserved``."""
    if not isinstance(text, str):
        raise SubdataError(f"The formula must be a string such as 'y ~ x1 + x2', not {text!r}.")
    if ABSORBING_BAR.fullmatch(text):
        raise SubdataError(
            f"Only sd.glm absorbs effects or takes instruments after a bar, as {text!r} asks. "
            "Write an effect as a term, C(column)."
        )
    names = Names(schema)
    left, right = sides(names.hide(text), text)
    response, trials = _response(names, left, is_binomial)
    if power := lost_power(right):
        written = " ".join(names.show(power).split())
        raise SubdataError(f"In a formula, {written!r} is only the variable itself. For the power, write I({written}).")
    excluded = {*PLACEHOLDER.findall(left), *(names.placeholder_of.get(name) for name in reserved)}
    in_dot = [each for each, is_in in zip(names.column_of, in_the_dot(schema)) if is_in and each not in excluded]
    factors = _expanded(names, in_python(right), in_dot, text)
    offsets = [term for term in factors if len(term) == 1 and term[0].startswith("offset(")]
    if offsets and not takes_offset:
        raise SubdataError("This method takes no offset(). Subtract it from the response.")
    terms = tuple(tuple(map(names.variable, term)) for term in factors if term != ["1"] and term not in offsets)
    if any(len(term) == 1 and term[0].expression == response.expression for term in terms):
        raise SubdataError(f"The response {response.label!r} is also a term. Remove it on the right.")
    offset = joined("+", *(_require_numeric(names.variable(each[len("offset") :]), "An offset") for [each] in offsets))
    doubts = [
        Doubt(
            InputWarning,
            f"'- {name}' removes a term that the formula does not have. For a difference, write I(... - {name}).",
        )
        for name in map(names.show, idle_removals(right))
    ]
    return Formula(response, terms, ["1"] in factors, offset, trials, tuple(doubts))


def _expanded(names: Names, terms: str, in_dot: list[str], text: str) -> list[list[str]]:
    """Each term's factors."""
    # Imported here because workers never parse, and it takes a while to load.
    import formulaic

    try:
        parsed = formulaic.Formula.from_spec(f"_ ~ {terms}", context={"__formulaic_variables_available__": in_dot})
        return [[factor.expr for factor in term.factors] for term in parsed.rhs]
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        reason = names.show(str(error).splitlines()[0])
        raise SubdataError(f"The formula {text!r} cannot be parsed: {reason}") from None
    except (ValueError, AttributeError):
        raise SubdataError(f"The formula {text!r} must have one response and one list of terms.") from None


def _response(names: Names, text: str, is_binomial: bool) -> tuple[Variable, Variable | None]:
    """Parse the response, and any number of trials. As in R, the left side is arithmetic."""
    node = names.parsed(text)
    if isinstance(node, ast.Set) and len(node.elts) == 1:  # formulaic's braces.
        return names.number(node.elts[0], names.show(ast.unparse(node.elts[0]))), None
    label = names.show(ast.unparse(node))
    match node:
        case ast.BinOp(op=ast.Add()):
            raise SubdataError(f"A formula has one response, not {label!r}. For the sum, write I({label}).")
        case ast.Call(func=ast.Name(id="cbind"), args=counts, keywords=[]):
            if not (is_binomial and len(counts) == 2):
                raise SubdataError("cbind(successes, failures) takes two counts, and needs family='binomial'.")
            successes, failures = (names.number(count, label).expression for count in counts)
            trials = combined("+", [successes, failures])
            return Variable(label, Expression("/", None, (successes, trials))), Variable(label, trials)
    response = names.of_syntax(node, label)
    if is_binomial and response.kind is Kind.CATEGORY:
        return response, None
    if is_binomial and response.curve:
        raise SubdataError(f"{label!r} cannot be a response. Compute it in the table, and name that column.")
    remedy = "Cast numbers that are stored as text. A label with two values needs family='binomial'"
    return _require_numeric(response, "The response", remedy), None


def parse_columns(columns: str | Sequence[str], schema: pa.Schema, reserved: Collection[str] = ()) -> Formula:
    """Terms from a list of columns or row-wise expressions, or from a whole formula."""
    if isinstance(columns, str) and "~" in columns and columns not in schema.names:
        formula = parse_formula(columns, schema, reserved)
    else:
        formula = _listed([columns] if isinstance(columns, str) else columns, schema)
    for variable in map(_without_constants, filter(None, [formula.response, *formula.variables])):
        if variable.curve:
            raise SubdataError(f"Rows cannot be selected on the curve {variable.label!r}. Select on its column.")
    return formula


def _listed(columns: Sequence[str], schema: pa.Schema) -> Formula:
    if not isinstance(columns, Collection) or not all(isinstance(name, str) for name in columns):
        raise SubdataError(f"Give the columns as a list of names, not {columns!r}.")
    names = Names(schema)

    def variable(text: str) -> Variable:
        is_expression = "(" in text and not matching_names(schema, text)
        return names.variable(names.hide(text).strip()) if is_expression else column_variable(schema, text)

    return Formula(None, tuple((each,) for each in dict.fromkeys(map(variable, columns))), intercept=True)


def split_effects(formula: str, schema: pa.Schema) -> tuple[str, tuple[Key, ...]]:
    """The formula before any bar, and the key of each effect after it."""
    found = ABSORBING_BAR.fullmatch(formula) if isinstance(formula, str) else None
    if found is None:
        return formula, ()
    text = found["effects"]
    effects: list[list[str]] = [[]]
    at = 0
    while column := _COLUMN.match(text, at):
        name = column["wrapped"] or column["bare"]
        effects[-1].append(name[1:-1].replace("``", "`") if name.startswith("`") else name)
        if not column["next"]:
            keys = [key_columns(schema, names, "The formula") for names in effects]
            return found["terms"], tuple({frozenset(key): key for key in keys}.values())
        if column["next"] == "+":
            effects.append([])
        at = column.end()
    raise SubdataError(
        f"The effects {text.strip()!r} cannot be parsed. After one bar, join columns by + and :, "
        "as in 'y ~ x | user + store:week'."
    )


def effect_label(key: Key) -> str:
    return ":".join(map(quote, key)) if len(key) > 1 else key[0]
