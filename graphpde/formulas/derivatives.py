"""Differentiate formulas with SymPy, and turn them into programs.

Each term of a formula gets a symbol of its own, and SymPy differentiates one term at a time. So
the work grows only with the length of the formula, and common terms are computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from math import factorial
from operator import add, mul, sub, truediv
from typing import Any

from graphpde.formulas import programs as codes
from graphpde.formulas.parsing import Formula
from graphpde.formulas.programs import Program, ProgramBuilder

_CODES = {
    **{"exp": codes.EXP, "log": codes.LOG, "sin": codes.SIN, "cos": codes.COS, "tan": codes.TAN},
    **{"sinh": codes.SINH, "cosh": codes.COSH, "tanh": codes.TANH, "where": codes.WHERE},
    **{"<": codes.LESS, "<=": codes.LESS_EQUAL, "==": codes.EQUAL},
}
_ARITHMETIC: dict[str, Any] = {"+": add, "-": sub, "*": mul, "/": truediv, "**": pow}
_SERIES_BELOW = 0.1  # there, exprel is its Taylor series, since the quotient would lose digits


@lru_cache(maxsize=256)
def differentiated(
    formula: Formula, inputs: tuple[str, ...], by: str, order: int
) -> tuple[Program, ...]:
    """Return the programs of a formula and of its derivatives `by` one of the `inputs`."""
    terms = Symbolic(inputs)
    results = [terms.add(formula)]
    for _ in range(order):
        results += terms.derivatives(results[-1:], by)
    builder, numbers = terms.built(results)
    return tuple(map(builder.program, numbers))


class Symbolic:
    """A list of small SymPy expressions, each of which has a symbol and reads earlier symbols."""

    def __init__(self, inputs: tuple[str, ...]) -> None:
        import sympy

        self._sympy = sympy
        self._inputs = {name: sympy.Dummy() for name in inputs}
        self._symbols: dict[Any, Any] = {}  # by expression

    def __len__(self) -> int:
        return len(self._symbols)

    def input(self, name: str) -> Any:
        """Return the symbol of an input, which is added if it is new."""
        return self._inputs.setdefault(name, self._sympy.Dummy())

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs, in the order of a program's registers."""
        return list(self._inputs)

    def add(
        self,
        formula: Formula,
        named: Callable[[str], Any] | None = None,
        functions: Mapping[str, Callable[[Any], Any]] | None = None,
    ) -> Any:
        """Add the terms of a formula, and return its symbol.

        `named` gives the symbol of a name, which is by default an input. `functions` give those of
        further functions from the symbols of their arguments.
        """
        named = named or self.input
        values: list[Any] = []

        def value_of(operand: float | str | int) -> Any:
            if isinstance(operand, float):
                is_exact = (2 * operand).is_integer() and abs(operand) <= 1000
                return self._sympy.Rational(operand) if is_exact else self._sympy.Float(operand)
            return named(operand) if isinstance(operand, str) else values[operand]

        for operation, operands in formula.terms:
            own = (functions or {}).get(operation) or partial(self._applied, operation)
            values.append(self._named(own(*map(value_of, operands))))
        return value_of(formula.result)

    def derivatives(self, results: list[Any], by: str, count: int | None = None) -> list[Any]:
        """Differentiate all terms, or the first `count`, by an input. Return those of `results`."""
        zero = self._sympy.S.Zero
        slopes = {self._inputs[by]: self._sympy.S.One}
        for term, symbol in list(self._symbols.items())[:count]:
            name = term.func.__name__
            if name == "where":  # the branch that is not taken may be NaN
                condition, *branches = term.args
                first, second = (slopes.get(x, zero) for x in branches)
                slope = first if first == second else self._call(name, condition, first, second)
            elif name in ("<", "<=", "=="):
                slope = zero
            else:
                varying = self._sympy.ordered(term.free_symbols & slopes.keys())
                slope = sum((self._partial(term, x) * slopes[x] for x in varying), zero)
                slope = self._finite_at_roots(slope)
            if slope != 0:
                slopes[symbol] = self._named(slope)
        return [slopes.get(result, zero) for result in results]

    def built(self, results: list[Any]) -> tuple[ProgramBuilder, list[int]]:
        """Return the operations of all terms, and the values of some symbols or numbers."""
        builder = ProgramBuilder(len(self._inputs))
        numbers = {symbol: k for k, symbol in enumerate(self._inputs.values())}

        def product(factors: list[Any]) -> int:
            return reduce(lambda a, b: builder.apply(codes.MULTIPLY, a, b), map(build, factors))

        def build(term: Any) -> int:
            if term in numbers:
                return numbers[term]
            if term.is_Atom:
                return builder.constant(float(term) if term.is_real else float("nan"))
            if term.is_Add:
                first, *others = sorted(term.args, key=lambda x: x.could_extract_minus_sign())
                total = build(first)
                for other in others:
                    is_negative = other.could_extract_minus_sign()
                    code = codes.SUBTRACT if is_negative else codes.ADD
                    total = builder.apply(code, total, build(-other if is_negative else other))
                return total
            if term.is_Mul:
                below = [x for x in term.args if x.is_Pow and x.exp.is_negative]
                above = product([x for x in term.args if x not in below] or [self._sympy.S.One])
                divisors = [1 / x for x in below]
                return builder.apply(codes.DIVIDE, above, product(divisors)) if below else above
            if term.is_Pow and term.exp.is_Number:
                return builder.power(build(term.base), float(term.exp))
            code = codes.POWER if term.is_Pow else _CODES[term.func.__name__]
            return builder.apply(code, *map(build, term.args))

        for term, symbol in self._symbols.items():
            numbers[symbol] = build(term)
        return builder, list(map(build, results))

    def _partial(self, term: Any, symbol: Any) -> Any:
        """Return a partial derivative. That of xᵃ is a xᵃ⁻¹, since a xᵃ / x fails at 0."""
        return self._sympy.powsimp(term.diff(symbol), combine="exp")

    def _finite_at_roots(self, slope: Any) -> Any:
        """Return a slope that is 0 where a root's would be infinite, as in y |y|^0.85 at 0."""
        zero = self._sympy.S.Zero
        for power in self._sympy.ordered(slope.atoms(self._sympy.Pow)):
            if power.exp.is_Number and power.exp < 0 and not float(power.exp).is_integer():
                slope = self._call("where", self._call("==", power.base, zero), zero, slope)
        return slope

    def _named(self, term: Any) -> Any:
        """Return the symbol of a term. A number or a symbol stands for itself."""
        if term.is_Symbol or term.is_Number:
            return term
        return self._symbols.setdefault(term, self._sympy.Dummy())

    def _call(self, name: str, *arguments: Any) -> Any:
        """Return the symbol of a choice or a comparison, which SymPy is to leave alone."""
        term = self._sympy.Function(name)(*map(self._named, arguments))
        return self._symbols.setdefault(term, self._sympy.Dummy())

    def _applied(self, operation: str, *x: Any) -> Any:
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation](*x)
        if operation in ("<", "<=", "==", "where"):
            return self._call(operation, *x)
        if operation in (">", ">="):
            return self._call(operation.replace(">", "<"), *x[::-1])
        if operation == "!=":
            return 1 - self._call("==", *x)
        if operation == "abs":
            return self._applied("max", x[0], -x[0])
        if operation == "min":
            return reduce(lambda a, b: self._call("where", self._call("<", b, a), b, a), x)
        if operation == "max":
            return reduce(lambda a, b: self._call("where", self._call("<", a, b), b, a), x)
        if operation == "exprel":
            series = self._sympy.S.Zero
            for degree in range(10, -1, -1):
                series = self._named(series * x[0] + 1 / factorial(degree + 1))
            is_small = self._call("<", x[0] ** 2, self._sympy.Float(_SERIES_BELOW**2))
            return self._call("where", is_small, series, (self._sympy.exp(x[0]) - 1) / x[0])
        if operation == "sqrt":
            return self._sympy.sqrt(x[0])
        if x[0].is_number:  # SymPy would work out all the digits of exp(exp(100))
            return self._call(operation, *x)
        return getattr(self._sympy, operation)(x[0])
