"""Read a reaction in any form: a formula, a polynomial, or a function with its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from graphpde.formulas.derivatives import differentiated
from graphpde.formulas.parsing import parse
from graphpde.formulas.programs import ADD, MULTIPLY, Program, ProgramBuilder, evaluate
from graphpde.spaces import Space
from graphpde.spaces.data.sampling import on_vertices
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.elements import Elements
from graphpde.support.arrays import Array, is_integer, is_uniform
from graphpde.support.errors import ProblemError, listing


@dataclass(frozen=True, eq=False)
class Law:
    """A function of the state with its two derivatives, and the `elements` on which it acts.

    It is given by `programs` of the state, the time and some `parameters`, which have a value for
    each element. Or else it is given by Python `functions` of the state. The elements' rule has
    three points along each axis; under a lumped mass, its points are the corners.
    """

    keyword: str
    elements: Elements
    #: What is saved: a formula, a polynomial's coefficients as a list or by power, or None.
    record: Any
    programs: tuple[Program, ...] = ()
    parameters: Array = field(default_factory=lambda: np.zeros((0, 1)))
    functions: tuple[Callable[[Array], Any], ...] = ()
    reads_time: bool = False
    rates: Array | None = None  # under a flow, about its greatest slope on each edge

    @property
    def may_have_poles(self) -> bool:
        """Whether the function may be infinite at a finite state."""
        return self.programs[0].may_have_poles if self.programs else self.record is None

    def of(self, states: Array, derivative: int = 0, time: float = 0.0) -> Array:
        """Return the function or a derivative, for a row of states on each element."""
        if self.programs:
            inputs: list[Any] = [states, time, *self.parameters[:, :, None]]
            values = evaluate(self.programs[derivative], inputs)
        else:
            with np.errstate(all="ignore"):
                values = np.asarray(self.functions[derivative](states), float)
            if values.shape not in ((), states.shape):
                raise ProblemError(
                    f"{self.keyword} must give one value for each value of the state"
                )
        return np.broadcast_to(values, states.shape)

    def evaluate(self, run: Array, derivative: int, time: float, states: Array, out: Array) -> None:
        """Put `of` into `out`, for the time loop's column of states on each element."""
        count = run[1]
        out[:, :count] = self.of(states[:, :count].T, derivative, time).T


@dataclass(frozen=True)
class Unsaved:
    """Stands for a reaction that was a Python function, in a problem that was saved."""

    keyword: str

    def deriv(self, order: int = 1) -> Unsaved:
        """Return the derivative, which is missing too."""
        return self

    def __call__(self, y: Array) -> Array:
        raise ProblemError(
            f"{self.keyword} was a function, which cannot be saved; to solve again, pass it again"
        )


def read_law(space: Space, given: Any, keyword: str, time: TimeGrid | None) -> Law:
    """Interpret ``reaction`` or ``boundary_reaction``."""
    elements = space.meshed.elements if keyword == "reaction" else space.boundary_elements()
    if not len(elements.corners):
        raise ProblemError(
            f"{keyword} acts on the boundary, and this graph has none; build it with boundary="
        )
    law = Law(keyword, replace(elements, points_per_axis=0 if space.lumped else 3), None)
    if isinstance(given, str):
        return _from_formula(law, space, given, time)
    if isinstance(given, Mapping):
        return _from_powers(law, space, given)
    if isinstance(given, np.poly1d):
        given = Polynomial(given.coeffs[::-1])
    if hasattr(given, "convert"):  # in single precision, its derivatives would be rounded
        given = type(given)(given.coef.astype(float), given.domain, given.window)
        law = replace(law, record=given.convert(kind=Polynomial).coef.tolist())
        if type(given) is Polynomial and given.mapparms() == (0, 1):
            return replace(
                law, programs=polynomial_programs(dict(enumerate(map(float, given.coef))))
            )
    if hasattr(given, "deriv") and callable(given):
        return replace(law, functions=(given, given.deriv(), given.deriv(2)))
    return replace(law, functions=_checked_functions(given, keyword))


def polynomial_programs(coefficients: Mapping[int, float | None]) -> tuple[Program, ...]:
    """Return the programs of a polynomial and its two derivatives, by Horner's rule.

    The coefficients that are None are the parameters, in their order.
    """
    varying = [power for power, value in coefficients.items() if value is None]
    builder = ProgramBuilder(2 + len(varying))
    one = builder.constant(1)

    def times(a: int, b: int) -> int:
        return b if a == one else builder.apply(MULTIPLY, a, b)

    def derivative(order: int) -> Program:
        total = None
        for power in range(max(coefficients, default=0), order - 1, -1):
            total = None if total is None else times(total, 0)
            if (value := coefficients.get(power, 0.0)) != 0:
                term = builder.constant(math.perm(power, order) * (value or 1.0))
                term = times(term, 2 + varying.index(power)) if value is None else term
                total = term if total is None else builder.apply(ADD, total, term)
        return builder.program(builder.constant(0) if total is None else total)

    return tuple(map(derivative, range(3)))


def _from_formula(law: Law, space: Space, text: str, time: TimeGrid | None) -> Law:
    topology = space.topology
    is_inside = law.keyword == "reaction"
    if space.has_facets:
        names = [*space.regions] * is_inside
    else:
        names = ["length", *topology.edge_attributes] * is_inside + [*topology.vertex_attributes]
    formula = parse(text, ["y", "t", *(x for x in names if isinstance(x, str))], law.keyword)
    if "t" in formula.names and time is None:
        raise ProblemError(
            f"{law.keyword} reads the time t, but the problem is steady; add "
            "time=gp.TimeGrid(end, steps)"
        )
    attributes = tuple(name for name in formula.names if name not in ("y", "t"))
    parameters = np.zeros((len(attributes), len(law.elements.corners)))
    for row, name in zip(parameters, attributes, strict=True):
        keyword = f"{name} in {law.keyword}"
        if is_inside:
            row[:] = space.meshed.per_element(space.at_cells(name, keyword))
        else:
            row[:] = on_vertices(name, keyword, topology, topology.boundary)
    programs = differentiated(formula, ("y", "t", *attributes), "y", 2)
    reads_time = "t" in formula.names
    return replace(
        law, record=text, programs=programs, parameters=parameters, reads_time=reads_time
    )


def _from_powers(law: Law, space: Space, given: Mapping[Any, Any]) -> Law:
    keyword = law.keyword
    if not given or not all(is_integer(power) and 0 <= power <= 100 for power in given):
        raise ProblemError(
            f"{keyword} as a dictionary has whole powers from 0 as its keys, as in {{2: rate}} for "
            f"rate y²; for another law, give a formula. Its keys are {listing(list(given))}"
        )
    sampled = {int(n): space.at_cells(x, f"{keyword}[{n}]") for n, x in given.items()}
    numbers = {n: x.item(0) if is_uniform(x) else None for n, x in sampled.items()}
    law = replace(law, programs=polynomial_programs(numbers))
    if None not in numbers.values():
        return replace(law, record=[numbers.get(n, 0.0) for n in range(max(numbers) + 1)])
    if keyword != "reaction":
        raise ProblemError(
            f"the coefficients of {keyword} cannot vary by place; give numbers, or a formula with "
            "attributes of the vertices"
        )
    rows = [space.meshed.per_element(x) for n, x in sampled.items() if numbers[n] is None]
    return replace(law, record=sampled, parameters=np.array(rows))


def _checked_functions(given: Any, keyword: str) -> tuple[Callable[[Array], Any], ...]:
    """Return a function with its two derivatives, after checking those at a few points."""
    if not (isinstance(given, tuple | list) and len(given) == 3 and all(map(callable, given))):
        raise ProblemError(
            f"{keyword} must be a formula, as in 'y**3 - y'; a numpy polynomial, as in "
            f"Polynomial([0, 0, 0, 1]) for y³; a dictionary {{power: data}}; or a function of y "
            f"with its two derivatives, (f, df, d2f). It is {given!r:.60}"
        )
    probe = np.array([0.31, 0.83, 1.29])
    step = 1e-5
    try:
        with np.errstate(all="ignore"):
            for order, (f, df) in enumerate(pairwise(given), 1):
                slope = (f(probe + step) - f(probe - step)) / (2 * step)
                claimed = df(probe)
                allowed = 1e-3 * (abs(slope) + abs(claimed)) + 1e-8 * abs(f(probe))
                if np.all(abs(slope - claimed) > allowed):
                    raise ProblemError(
                        f"{keyword}[{order}] is not the derivative of {keyword}[{order - 1}]; "
                        "correct it"
                    )
    except ProblemError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise ProblemError(
            f"a function given as {keyword} failed: {error}. It gets an array of the state's "
            "values, so use numpy's functions"
        ) from error
    return tuple(given)
