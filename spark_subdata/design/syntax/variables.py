"""One factor of a term, from its text. Python's parser reads it, and nothing in it is evaluated."""

import ast
import keyword
import re
from dataclasses import dataclass, field, replace

import pyarrow as pa

from ...errors import SubdataError
from ..columns.as_text import text_mark
from ..columns.kinds import Kind, is_binary, is_text, kind_of, own_name, value_type
from ..columns.marks import char_length, collation_of, declared_levels, entry_names
from .curves import CURVES, Curve, Cut, curve_from_call, cut_from_call
from .expressions import Expression, column_expression, from_syntax

TOKEN = re.compile(
    r"""`(?P<quoted>(?:[^`]|``)*)`
      | '[^']*' | "[^"]*"
      | \.?\d[\w.]*
      | (?P<bare>[^\W\d](?:[\w.]|[^\x00-\x7f\s])*+)(?!\s*(?:\(|=(?!=)))
      | [^\W\d][\w.]*""",
    re.VERBOSE,
)
PLACEHOLDER = re.compile(r"_sd\d+_")
_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "Inf": "Inf", "inf": "Inf"}

_STRING = re.compile(r"""('[^']*'|"[^"]*")""")
_ATOM = r"[\w.]*\w"
_POWER = re.compile(rf"(?P<base>{_ATOM}|\(\s*{_ATOM}\s*\))\s*(\^|\*\*)\s*[\w.]*")
_PRODUCT = re.compile(rf"(?P<left>{_ATOM})\s*[*:]\s*(?=(?P<right>{_ATOM}))")
_REMOVAL = re.compile(rf"-\s*(?P<atom>(?!\d){_ATOM})\s*(?=[-+)]|$)")
_DOTTED_KEYWORD = re.compile(r"(?<=[A-Za-z])\.(?=[A-Za-z]+\s*=(?!=))")
_UNDOTTED_KEYWORD = re.compile(r"(?<=Boundary)_(?=knots=)|(?<=include)_(?=lowest=)")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


@dataclass(frozen=True)
class Variable:
    """One factor of a term, before the data has been seen."""

    label: str
    expression: Expression
    kind: Kind = Kind.NUMBER
    reference: str | None = None
    # A number that is true or false. Interactions code it as a categorical.
    is_boolean: bool = False
    # What the expression takes off a number that lies far from zero, for the sake of an interaction.
    centre: float = 0.0
    # Until its constants are known, a curve of the expression.
    curve: Curve | Cut | None = None
    # From then on, a cut's intervals, each with its indicator.
    bins: tuple[tuple[str, Expression], ...] = ()
    # For a response: the weights under which, where one is zero, it may be anything.
    weights: tuple[Expression, ...] = ()
    # A vector's own names for its entries, or a categorical's levels in their declared order.
    declared: tuple[str, ...] = field(default=(), compare=False)

    @property
    def depends_on_rows(self) -> bool:
        """Whether it has constants that come from the table."""
        return bool(self.expression.standardisers or (self.curve and self.curve.depends_on_rows))

    @property
    def has_levels(self) -> bool:
        return self.kind is Kind.CATEGORY or self.is_boolean or bool(self.bins) or isinstance(self.curve, Cut)


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else "`" + name.replace("`", "``") + "`"


def column_variable(schema: pa.Schema, name: str, as_levels: bool = False) -> Variable:
    """A column as it stands, or within C()."""
    name = own_name(schema, name)
    kind = kind_of(schema, name)
    if text_mark(schema.field(name)) and not as_levels:
        raise SubdataError(
            f"Column {name!r} holds periods or UUIDs. Write C({quote(name)}) for a level each, convert it to dates "
            "for a trend, or leave it out."
        )
    declared = entry_names(schema, name) if kind is Kind.VECTOR else declared_levels(schema.field(name))
    is_boolean = pa.types.is_boolean(schema.field(name).type)
    return Variable(name, column_expression(name), kind, is_boolean=is_boolean, declared=declared)


class Names:
    """Stands a plain identifier in for each column, so that no name can be taken for syntax."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema
        self.column_of = {f"_sd{i}_": name for i, name in enumerate(schema.names)}
        self.placeholder_of = {name: placeholder for placeholder, name in self.column_of.items()}

    def hide(self, text: str) -> str:
        def replacement(token: re.Match[str]) -> str:
            name = token["bare"] if token["quoted"] is None else token["quoted"].replace("``", "`")
            if name is None:
                return token[0]
            if token["bare"] in _CONSTANTS and name not in self.placeholder_of:
                return _CONSTANTS[name]
            return f" {self.placeholder_of[own_name(self.schema, name)]} "

        return TOKEN.sub(replacement, text)

    def show(self, text: str) -> str:
        return PLACEHOLDER.sub(
            lambda found: quote(self.column_of.get(found[0], found[0])), _UNDOTTED_KEYWORD.sub(".", text)
        )

    def parsed(self, text: str) -> ast.expr:
        try:
            return ast.parse(in_python(text, is_arithmetic=True).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise SubdataError(f"{self.show(text)!r} is not a column or an expression. Check its spelling.") from None

    def variable(self, text: str) -> Variable:
        """Parse a variable from text in which the names have been hidden."""
        if text in self.column_of:
            return column_variable(self.schema, self.column_of[text])
        return self.of_syntax(self.parsed(text), self.show(text))

    def of_syntax(self, node: ast.expr, label: str) -> Variable:
        match node:
            case ast.Name(id=name) if name in self.column_of:
                return column_variable(self.schema, self.column_of[name])
            case ast.Call(func=ast.Name(id="C" | "factor")):
                return self._categorical(node, label)
            case ast.Call(func=ast.Name(id=name), args=[argument, *_]) if name in CURVES:
                return replace(self.number(argument, label), is_boolean=False, curve=curve_from_call(node, label))
            case ast.Call(func=ast.Name(id="cut"), args=[argument, *_]):
                return replace(self.number(argument, label), is_boolean=False, curve=cut_from_call(node, label))
        return self.number(node, label)

    def number(self, node: ast.expr, label: str) -> Variable:
        expression = from_syntax(node, self.column_of, label)
        if not expression.columns:
            raise SubdataError(f"{label!r} uses no column. Remove it, or write arithmetic inside I().")
        for name in expression.numeric_columns:
            if (kind := kind_of(self.schema, name)) is not Kind.NUMBER:
                remedy = "If they are stored as text, cast it" if kind is Kind.CATEGORY else "Convert it"
                raise SubdataError(f"{label!r} needs numbers, but column {name!r} is {kind.value}. {remedy}.")
        for name, _ in expression.matches:
            self._require_plain_text(name, label)
        return Variable(label, self._with_padding(expression), is_boolean=expression.is_comparison)

    def _with_padding(self, expression: Expression) -> Expression:
        """Pad text that is compared with a CHAR column, as Spark pads that column's values."""
        if expression.kind != "match":
            return replace(expression, arguments=tuple(map(self._with_padding, expression.arguments)))
        name, text = expression.value
        length = char_length(self.schema, name)
        return expression if length is None else replace(expression, value=(name, text.rstrip(" ").ljust(length)))

    def _require_plain_text(self, name: str, label: str) -> None:
        kind_of(self.schema, name)
        held = value_type(self.schema.field(name).type)
        if not (is_text(held) or is_binary(held)):
            raise SubdataError(f"{label!r} compares with text, but column {name!r} is {held}. Compare with a number.")
        if collation_of(self.schema, name):
            raise SubdataError(f"{label!r} cannot follow the collation of {name!r}. Compare in Spark beforehand.")

    def _categorical(self, call: ast.Call, label: str) -> Variable:
        match [*call.args, *call.keywords]:
            case [ast.Name(id=name)] if name in self.column_of:
                reference = None
            case [
                ast.Name(id=name),
                ast.Call(func=ast.Name(id="Treatment"), args=[level], keywords=[])
                | ast.Call(func=ast.Name(id="Treatment"), args=[], keywords=[ast.keyword("reference", level)]),
            ] if name in self.column_of:
                reference = str(level.value) if isinstance(level, ast.Constant) else ast.unparse(level)
            case _:
                raise SubdataError(f"{label!r} is not allowed. Write C(column) or C(column, Treatment('level')).")
        column = column_variable(self.schema, self.column_of[name], as_levels=True)
        if column.kind is Kind.VECTOR:
            raise SubdataError(f"{label!r} cannot treat a vector column as categorical. Remove C().")
        return Variable(label, column.expression, Kind.CATEGORY, reference, declared=column.declared)


def outline(text: str) -> str:
    """Blank out every string and every call's arguments, so that only the algebra shows. The length stays."""
    characters = list(_STRING.sub(lambda found: "_" * len(found[0]), text))
    depth = 0
    for i, character in enumerate(characters):
        opens_call = character == "{" or (character == "(" and re.search(r"\w\s*$", text[max(i - 8, 0) : i]))
        if depth or opens_call:
            depth += (character in "({") - (character in ")}")
            characters[i] = "_"
    return "".join(characters)


def in_python(text: str, is_arithmetic: bool = False) -> str:
    """Respell R's ``^`` and dotted names for Python's parser. Outside a call, ``^`` is a formula's own."""
    masked = _STRING.sub(lambda found: "_" * len(found[0]), text)
    algebra = outline(text)
    powers = {i for i, character in enumerate(masked) if character == "^" and (is_arithmetic or algebra[i] != "^")}
    pieces = _STRING.split("".join("**" if i in powers else character for i, character in enumerate(text)))
    pieces[::2] = [re.sub(r"\bas\.factor\b", "factor", piece) for piece in pieces[::2]]
    pieces[::2] = [_DOTTED_KEYWORD.sub("_", piece) for piece in pieces[::2]]
    return "".join(pieces)


def lost_power(terms: str) -> str | None:
    """A variable's power, or its product with itself, which the algebra reduces to the variable."""
    algebra = outline(terms)
    if power := _POWER.search(algebra):
        return terms[slice(*power.span())]
    for product in _PRODUCT.finditer(algebra):
        left, right = (terms[slice(*product.span(side))] for side in ("left", "right"))
        if left == right:
            return f"{left} * {right}"
    return None


def idle_removals(terms: str) -> list[str]:
    """The variables that follow a minus, and are nowhere else."""
    algebra = outline(terms)
    if _DOT.search(algebra):
        return []
    atoms = [terms[slice(*atom.span())] for atom in re.finditer(_ATOM, algebra)]
    removed = [terms[slice(*removal.span("atom"))] for removal in _REMOVAL.finditer(algebra)]
    return [atom for atom in removed if atoms.count(atom) == 1]


def sides(text: str, shown: str) -> tuple[str, str]:
    at = outline(text).find("~")
    left, right = text[:at], text[at + 1 :]
    if at < 0 or not (left.strip() and right.strip()):
        raise SubdataError(f"The formula {shown!r} needs two sides. Write it as 'y ~ x1 + x2'.")
    return left, right
