"""The nonlinear terms of a state equation, inside and on the boundary."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from graphpde.arrays import Array, is_integer, is_uniform
from graphpde.errors import ProblemError, listing
from graphpde.spaces import Space
from graphpde.spaces.base import System
from graphpde.spaces.elements import Elements


@dataclass(frozen=True, eq=False)
class Reaction:
    """A function of the state with its two derivatives, integrated over some elements.

    The rule has three points along each axis. Under lumped mass, its points are the corners.
    """

    keyword: str
    functions: tuple[Callable[[Array], Any], ...]
    elements: Elements
    tests: Array | None = None  # see `System.tests`

    @classmethod
    def read(cls, system: System, given: Any, keyword: str) -> Reaction | None:
        """Interpret ``reaction`` or ``boundary_reaction``."""
        if given is None:
            return None
        space = system.space
        is_inside = keyword == "reaction"
        if isinstance(given, Mapping):
            given = _by_powers(space, given, keyword)
        functions = derivatives(given, keyword)
        elements = space.elements if is_inside else space.boundary_elements()
        if not len(elements.corners):
            raise ProblemError(
                f"{keyword} acts on the boundary, and this graph has none; build it with boundary="
            )
        elements = replace(elements, points_per_axis=0 if space.lumped else 3)
        return cls(keyword, functions, elements, system.tests if is_inside else None)

    def values(self, y: Array, derivative: int = 0) -> Array:
        """A derivative of the function at the points of the rule. It may overflow."""
        return self.of(self.elements.at_points(y), derivative)

    def of(self, states: Array, derivative: int = 0) -> Array:
        """A derivative of the function at any values of the state. It may overflow."""
        function = self.functions[derivative]
        with np.errstate(all="ignore"):
            is_plain = type(function) is Polynomial and function.mapparms() == (0, 1)
            values = _horner(function, states) if is_plain else np.asarray(function(states), float)
        if values.shape not in ((), states.shape):
            raise ProblemError(f"{self.keyword} must give one value for each value of the state")
        return np.broadcast_to(values, states.shape)

    def chords(self, y: Array) -> Array:
        """The slopes of the chords from the state 0, where those are steeper than the tangents."""
        states = self.elements.at_points(y)
        slopes = self.values(y, 1)
        with np.errstate(all="ignore"):
            chords = (self.of(states) - self.of(np.zeros_like(states))) / states
        return np.where(np.isfinite(chords), np.maximum(chords, slopes), slopes)

    def overshoots(self, y: Array, following: Array) -> bool:
        """Whether a Newton step takes the state through 0 where a sink has saturated.

        Its tangent then drains a state that is no longer there, and beyond lie false roots.
        """
        if min(y.min(), following.min()) >= 0 or max(y.max(), following.max()) <= 0:
            return False
        crosses = self.elements.at_points(y) * np.sign(self.elements.at_points(following)) < 0
        return bool(crosses.any() and (self.chords(y) > 2 * abs(self.values(y, 1)))[crosses].any())

    def passes_pole(self, y: Array, following: Array) -> bool:
        """Whether the function falls between two states though it rises at both and midway."""
        if isinstance(self.functions[0], Polynomial | Powers):
            return False
        first, last = self.elements.at_points(y), self.elements.at_points(following)
        rises = [self.of(states, 1) > 0 for states in (first, (first + last) / 2, last)]
        with np.errstate(all="ignore"):
            before = self.of(first)
            after = self.of(last)
            falls = np.sign(last - first) * (after - before) < -1e-6 * (abs(before) + abs(after))
        return bool((falls & np.all(rises, axis=0) & (abs(last - first) > 1e-6 * abs(first))).any())

    def load(self, y: Array) -> Array:
        """∫ reaction(y) w."""
        return self.elements.load(self.values(y), self.tests)

    def jacobian(self, slopes: Array) -> sparse.csr_array:
        """The derivative of `load`, for the function's slopes at the points of the rule."""
        return self.elements.mass(slopes, self.tests)

    def hessian(self, y: Array, adjoint: Array, concave: float) -> sparse.csr_array:
        """That of −adjoint · `load`. Where it is negative, only the share `concave` is kept."""
        weight = -self.values(y, 2) * self.elements.at_points(adjoint, self.tests)
        return self.elements.mass(np.maximum(weight, concave * weight))


@dataclass(frozen=True, eq=False)
class Powers:
    """A polynomial with a coefficient for each element."""

    space: Space
    coefficients: dict[int, Array]  # as the space sampled them

    def deriv(self, order: int = 1) -> Powers:
        items = self.coefficients.items()
        return Powers(
            self.space, {n - order: math.perm(n, order) * x for n, x in items if n >= order}
        )

    def __call__(self, y: Array) -> Array:
        total = np.zeros_like(y)
        for power in range(max(self.coefficients, default=0), -1, -1):
            total *= y
            if power in self.coefficients:
                total += self.space.per_element(self.coefficients[power])[:, None]
        return total


def _by_powers(space: Space, given: Mapping[Any, Any], keyword: str) -> Polynomial | Powers:
    if not given or not all(is_integer(power) and 0 <= power <= 100 for power in given):
        raise ProblemError(
            f"{keyword} as a dictionary has whole powers from 0 as its keys, as in {{2: rate}} for "
            f"rate y²; for another law, give (f, df, d2f). Its keys are {listing(list(given))}"
        )
    sampled = {int(n): space.at_cells(x, f"{keyword}[{n}]") for n, x in given.items()}
    if is_uniform(*sampled.values()):
        return Polynomial([sampled[n][0] if n in sampled else 0.0 for n in range(max(sampled) + 1)])
    if keyword != "reaction":
        raise ProblemError(f"the coefficients of {keyword} cannot vary by place; give numbers")
    return Powers(space, sampled)


def _horner(polynomial: Any, states: Array) -> Array:
    """In place, which numpy's own evaluation is not."""
    values = np.full_like(states, polynomial.coef[-1])
    for coefficient in polynomial.coef[-2::-1]:
        values *= states
        if coefficient:
            values += coefficient
    return values


@dataclass(frozen=True)
class Unsaved:
    """Stands for a reaction that was a function, in a problem that was saved."""

    keyword: str

    def deriv(self, order: int = 1) -> Unsaved:
        return self

    def __call__(self, y: Array) -> Array:
        raise ProblemError(
            f"{self.keyword} was a function, which cannot be saved; to solve again, pass it again"
        )


def derivatives(given: Any, keyword: str) -> tuple[Callable[[Array], Any], ...]:
    """A reaction as the user gave it, with its first and second derivative."""
    if isinstance(given, np.poly1d):
        given = Polynomial(given.coeffs[::-1])
    if hasattr(given, "convert"):  # in single precision, its derivatives would be rounded
        given = type(given)(given.coef.astype(float), given.domain, given.window)
    if hasattr(given, "deriv") and callable(given):
        return given, given.deriv(), given.deriv(2)
    if not (isinstance(given, tuple | list) and len(given) == 3 and all(map(callable, given))):
        raise ProblemError(
            f"{keyword} must be a numpy polynomial, as in Polynomial([0, 0, 0, 1]) for y³, a "
            f"dictionary {{power: data}}, or a function of y with its two derivatives, "
            f"(f, df, d2f); not {given!r:.60}"
        )
    probe = np.array([0.31, 0.83, 1.29])
    step = 1e-5
    try:
        with np.errstate(all="ignore"):
            for order, (f, df) in enumerate(pairwise(given), 1):
                slope = (f(probe + step) - f(probe - step)) / (2 * step)
                claimed = df(probe)
                wrong = abs(slope - claimed) > 1e-3 * (abs(slope) + abs(claimed)) + 1e-8 * abs(
                    f(probe)
                )
                if np.all(wrong):
                    raise ProblemError(
                        f"{keyword}[{order}] is not the derivative of {keyword}[{order - 1}]; mend "
                        "it"
                    )
    except ProblemError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise ProblemError(
            f"a function given as {keyword} failed: {error}. It gets an array of the state's "
            "values, so use numpy's functions"
        ) from error
    return tuple(given)


def coefficients(reaction: Reaction) -> list[float] | dict[int, Array] | None:
    """Those of a polynomial, from the constant on or by power; or None for another function."""
    given: Any = reaction.functions[0]
    if isinstance(given, Powers):
        return given.coefficients
    return given.convert(kind=Polynomial).coef.tolist() if hasattr(given, "convert") else None
