"""Parse a formula's text, and refuse all that is not arithmetic on known names."""

from __future__ import annotations

import ast
import difflib
import math
import re
import warnings
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from graphpde.support.errors import ProblemError, listing

#: The functions, with the number of their arguments. None stands for two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"), 1),
    **{"abs": 1, "exprel": 1, "min": None, "max": None, "where": 3},
}
LONGEST = 2000  # characters
DEEPEST = 40  # levels of brackets and calls
HIGHEST = 100  # power, also as the product of nested powers

_SIGNS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_OTHER_NAMES = {"ln": "log", "maximum": "max", "minimum": "min", "fabs": "abs", "if": "where"}
_CURES: dict[type, str] = {
    ast.BitXor: "write a power with **",
    ast.IfExp: "write where(condition, a, b)",
    ast.BoolOp: "multiply two comparisons for 'and', and take their max for 'or'",
    ast.Attribute: "write a function by its name alone, as in exp(y)",
    ast.Lambda: "give the expression alone",
}


class Operation(NamedTuple):
    """One step of a formula: a sign or a function, applied to some operands.

    An operand is a number, a name, or the place of an earlier term as an `int`.
    """

    operation: str
    operands: tuple[float | str | int, ...]


class Formula(NamedTuple):
    """A checked formula. Its `terms` are in the order in which they are computed."""

    text: str
    names: tuple[str, ...]  # that it reads
    terms: tuple[Operation, ...]
    result: float | str | int


def parse(text: str, known: Collection[str], keyword: str, more: Collection[str] = ()) -> Formula:
    """Parse a formula in the `known` names. An error names the `keyword` and shows the place.

    `more` are further functions of one argument, which the caller interprets.
    """
    if len(text) > LONGEST:
        raise ProblemError(
            f"{keyword} has {len(text):,} characters, and a formula may have {LONGEST:,}; "
            "shorten it"
        )
    return _FormulaReader(" ".join(text.split()), known, keyword, more).formula()


class _FormulaReader:
    def __init__(
        self, text: str, known: Collection[str], keyword: str, more: Collection[str]
    ) -> None:
        self._functions = FUNCTIONS | dict.fromkeys(more, 1)
        self._text = text
        self._known = known
        self._keyword = keyword
        self._names: dict[str, None] = {}
        self._terms: list[Operation] = []

    def formula(self) -> Formula:
        if not self._text:
            raise ProblemError(f"{self._keyword} is an empty formula; write one, as in 'y**3 - y'")
        if "#" in self._text:
            raise self._error("'#' has no meaning", self._text.index("#"), "leave it out")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Python's remarks on odd literals
                tree = ast.parse(self._text, mode="eval")
        except SyntaxError as error:
            place = error.offset - 1 if error.offset else len(self._text)
            cure = "check the brackets, and write each product with *"
            if re.search(r"\blambda\b", self._text):
                cure = "lambda is a word of Python, so choose another name, such as lam"
            raise self._error(f"this cannot be read ({error.msg})", place, cure) from None
        except (ValueError, RecursionError, MemoryError):
            raise self._error("this cannot be read", 0, "write plain arithmetic") from None
        result = self._operand(tree.body, 0, 1.0)
        return Formula(self._text, tuple(self._names), tuple(self._terms), result)

    def _operand(self, node: ast.expr, depth: int, power: float) -> float | str | int:
        """Add the terms of a node, which is inside of powers whose product is `power`."""
        if depth > DEEPEST:
            raise self._error(f"it is nested more than {DEEPEST} deep", node, "flatten it")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return self._number(node.value, node)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self._name(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            operand = self._operand(node.operand, depth + 1, power)
            return self._term("*", (-1.0, operand), node) if type(node.op) is ast.USub else operand
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            return self._power(node, depth, power)
        if isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
            return self._chain(node, depth, power)
        if isinstance(node, ast.Compare) and all(type(sign) in _SIGNS for sign in node.ops):
            sides = [self._operand(x, depth + 1, 1.0) for x in (node.left, *node.comparators)]
            result: float | str | int = 1.0
            for sign, pair in zip(node.ops, pairwise(sides), strict=True):
                result = self._term("*", (result, self._term(_SIGNS[type(sign)], pair, node)), node)
            return result
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            return self._call(node, node.func.id, depth, power)
        culprit = node.func if isinstance(node, ast.Call) else node
        cure = _CURES.get(type(culprit)) or _CURES.get(type(getattr(node, "op", None)))
        words = ast.get_source_segment(self._text, node)
        cure = cure or "use numbers, names, + - * / **, comparisons and functions such as exp"
        raise self._error(f"{words!r:.40} is not allowed", node, cure)

    def _chain(self, node: ast.BinOp, depth: int, power: float) -> float | str | int:
        """Read a + b - c or a * b / c in a loop, since a long sum is not deeply nested."""
        links = []
        first: ast.expr = node
        while isinstance(first, ast.BinOp) and _SIGNS.get(type(first.op)) in ("+", "-", "*", "/"):
            links.append(first)
            first = first.left
        result = self._operand(first, depth + 1, power)
        for link in reversed(links):
            operands = result, self._operand(link.right, depth + 1, power)
            result = self._term(_SIGNS[type(link.op)], operands, link)
        return result

    def _power(self, node: ast.BinOp, depth: int, power: float) -> float | str | int:
        exponent = self._operand(node.right, depth + 1, 1.0)
        power *= max(abs(exponent), 1.0) if isinstance(exponent, float) else 1.0
        if power > HIGHEST:
            raise self._error(f"the power {power:g} exceeds {HIGHEST}", node.right, "lower it")
        return self._term("**", (self._operand(node.left, depth + 1, power), exponent), node)

    def _call(self, node: ast.Call, name: str, depth: int, power: float) -> float | str | int:
        if name not in self._functions:
            is_product = name in self._known
            cure = "write a product with *" if is_product else _nearest(name, self._functions)
            raise self._error(f"{name!r} is no function", node, cure)
        count = self._functions[name]
        if len(node.args) != (count or max(len(node.args), 2)):
            wanted = {1: "one argument", 3: "three arguments", None: "two or more arguments"}[count]
            raise self._error(f"{name} takes {wanted}", node, "check the commas")
        return self._term(name, tuple(self._operand(x, depth + 1, power) for x in node.args), node)

    def _name(self, node: ast.Name) -> float | str:
        if node.id in self._known:
            self._names[node.id] = None
            return node.id
        if node.id == "pi":
            return math.pi
        if node.id in self._functions:
            raise self._error(f"{node.id} is a function", node, f"write {node.id}(...)")
        raise self._error(f"{node.id!r} is unknown", node, _nearest(node.id, [*self._known, "pi"]))

    def _term(
        self, operation: str, operands: tuple[float | str | int, ...], node: ast.expr
    ) -> float | int:
        """Add a term. Arithmetic on numbers alone is done at once, in floating point."""
        if operation == "/" and isinstance(operands[1], float) and not operands[1]:
            raise self._error("this divides by 0", node, "mend it")
        numbers = [x for x in operands if isinstance(x, float)]
        if len(numbers) == len(operands) == 2 and operation in ("+", "-", "*", "/", "**"):
            a, b = numbers
            if operation != "**":
                return self._number(
                    {"+": a + b, "-": a - b, "*": a * b, "/": b and a / b}[operation], node
                )
            try:
                return self._number(math.pow(a, b), node)
            except (OverflowError, ValueError):
                return self._number(math.inf, node)
        self._terms.append(Operation(operation, operands))
        return len(self._terms) - 1

    def _number(self, value: float, node: ast.expr) -> float:
        if not abs(value) < 1.7e308:
            raise self._error("this is not a finite, real number", node, "mend it")
        return float(value)

    def _error(self, fault: str, place: ast.expr | int, cure: str) -> ProblemError:
        if not isinstance(place, int):  # a node counts bytes
            place = len(self._text.encode()[: place.col_offset].decode())
        start = max(place - 40, 0)
        shown = f"\n    {self._text[start : start + 80]}\n    {' ' * (place - start)}^"
        return ProblemError(f"{self._keyword}, at character {place + 1}: {fault}; {cure}{shown}")


def _nearest(name: str, choices: Collection[str]) -> str:
    """Suggest the name that was probably meant."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    wanted = _OTHER_NAMES.get(name, name).lower()
    if close := difflib.get_close_matches(wanted, by_lowercase, n=1):
        return f"did you mean {by_lowercase[close[0]]!r}?"
    return f"choose from {listing(choices, 20)}"
