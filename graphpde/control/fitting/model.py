"""The misfit as a function of the factors' logarithms, with its derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.control.checks import Keywords
from graphpde.control.fitting.factors import Factors
from graphpde.control.statement import keyword_terms, needs_all_nodes
from graphpde.equations.base import Derivatives, State, StateEquation
from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator
from graphpde.equations.sensitivity import Lagrangian
from graphpde.equations.statement import equation_for, read_data
from graphpde.objectives.objective import EMPTY, lagrangian
from graphpde.objectives.sensors import Sensors
from graphpde.objectives.term import Term
from graphpde.objectives.tracking import Tracking
from graphpde.spaces import space_on
from graphpde.spaces.data.groups import Groups
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology

#: The most factors for which each gets its own solve for the Jacobian, and a standard error.
FEW = 40
#: Residuals below this share of the readings' spread are the state solver's rounding.
EXACT_FIT = 1e-9
#: Residuals below this share of the readings, which may have a large offset, are rounding too.
LAST_DIGITS = 1e-13
_MOST_ENTRIES = 4 * 10**7  # of a Jacobian, and of the adjoints that make it
_MOST_READINGS = 2000  # with an adjoint each


class Model:
    """A fitting problem: an equation with unknown factors on some coefficients, and its data."""

    def __init__(self, topology: Topology, names: Any, by: Any, given: Mapping[str, Any]) -> None:
        if all(
            given.get(name) is None
            for name in ("sensors", "target", "final", "final_velocity", "outflow")
        ):
            raise ProblemError(
                "there is nothing to fit to; give sensors={label: reading}, or target="
            )
        names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
        if not names or any(names.count(name) > 1 for name in names):
            raise ProblemError("name each coefficient to fit once, as in G.fit(['potential'], ...)")
        if isinstance(given.get("final_weight"), str):
            raise ProblemError(
                "a fit cannot use final_weight='energy', since the energy depends on the fitted "
                "coefficients; give a number as final_weight"
            )
        self.keywords = keywords = Keywords({"target": None, **given})
        self.space = space = space_on(topology, keywords.intervals, keywords.h, keywords.mass)
        self.data = read_data(space, keywords.values, Actuator.none(space))
        groups = None if by is None else Groups.read(by, space)
        self.factors = [Factors.read(name, self.data, groups) for name in names]
        self._starts = offsets(np.array([len(x) for x in self.factors]))
        self.size = int(self._starts[-1])
        self.tol = given.get("tol", 1e-8 if self.size <= FEW else 1e-6)
        self.terms = keyword_terms(self.equation(self.data), keywords)
        self.sensors = next((term for term in self.terms if isinstance(term, Sensors)), None)
        if keywords.target is None and not any(
            x.quadratic.weight.count_nonzero() for x in self.terms
        ):
            raise ProblemError("sensor_weight is 0 for every reading; make some weights positive")
        self.has_sensors_alone = keywords.target is None and self.terms == [self.sensors]

    def equation(self, data: EquationData) -> StateEquation:
        """Return the linear part of the equation, for data with other coefficients."""
        return equation_for(data, Actuator.none(self.space), needs_all_nodes(self.keywords))

    @property
    def beta(self) -> float:
        """The weight of the cost of the logarithms."""
        return float(self.keywords.beta)

    def trial(self, x: Array) -> Trial:
        """Solve the model for some logarithms of its factors."""
        return Trial(self, x)

    def split(self, vector: Array) -> list[Array]:
        """Split a vector over all unknowns into the part of each of `factors`."""
        return np.split(vector, self._starts[1:-1])


class Trial:
    """The model solved for one vector `x` of the logarithms of its factors."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model = model
        self.x = x
        data = model.data
        for factors, part in zip(model.factors, model.split(x), strict=True):
            data = factors.applied(data, np.exp(part))
        self.equation = model.equation(data).at(EMPTY)
        self.state = State(self.equation, EMPTY)
        self._quadratics = [term.on(self.equation) for term in model.terms]
        self._terms: list[Term] = [
            *self._quadratics,
            *[Tracking()] * (model.keywords.target is not None),
        ]

    @cached_property
    def misfit(self) -> float:
        return float(sum(term.value(self.state) for term in self._terms))

    @cached_property
    def objective(self) -> float:
        return self.misfit + float(self.model.beta * (self.x @ self.x) / 2)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `objective` by `x`, from one adjoint solve."""
        found = self._lagrangian
        slopes = [factors.gradient(found) for factors in self.model.factors]
        return np.concatenate(slopes) + self.model.beta * self.x

    @cached_property
    def observed(self) -> Array:
        """The values that are compared with the data, times the square roots of their weights."""
        return np.concatenate([roots * values for roots, values in self._compared])

    @cached_property
    def spread(self) -> float:
        """The norm of `observed` without its mean, on which an offset has no effect."""
        squares = [
            roots**2 @ (values - np.average(values, weights=roots**2)) ** 2
            for roots, values in self._compared
            if roots.any()
        ]
        return float(np.sqrt(sum(squares)))

    @cached_property
    def rounding(self) -> float:
        """An estimate of the greatest norm that rounding errors in `observed` can have."""
        return EXACT_FIT * self.spread + LAST_DIGITS * float(np.linalg.norm(self.observed))

    @cached_property
    def central_step(self) -> float:
        """The change of a logarithm for central differences. An offset calls for a longer one."""
        return float(np.clip(self._relative_rounding ** (1 / 3), 1e-4, 1e-2))

    def noise(self, jacobian: Array) -> float:
        """Measure the errors of a `jacobian`, by a central difference in one more direction."""
        step = np.full(self.model.size, self.central_step / np.sqrt(2 * self.model.size))
        error = np.linalg.norm(self._central_change(step) - jacobian @ step)
        return float(error + 2e-16 * np.linalg.norm(self.observed)) / self.central_step

    def jacobian(self, is_final: bool = False) -> Array | None:
        """Return the Jacobian of `observed`, or None if it would cost too much.

        It preconditions the search, and gives the standard errors. For those, `is_final` asks for
        central differences in place of forward ones.
        """
        model = self.model
        count = len(self.observed)
        if count * model.size > _MOST_ENTRIES * (10 if model.size <= FEW else 1):
            return None
        if self._has_cheap_adjoints(count):
            return self._by_adjoints()
        if model.size > FEW:
            return None
        if is_final:
            step = self.central_step
            changes = [self._central_change(x) for x in step * np.eye(model.size)]
        else:
            step = float(np.clip(np.sqrt(self._relative_rounding), 1e-5, 1e-2))
            changes = [self._moved(x) - self.observed for x in step * np.eye(model.size)]
        return np.array(changes).T / step

    def _has_cheap_adjoints(self, count: int) -> bool:
        """Return whether an adjoint for each of so many readings is the quickest Jacobian."""
        is_cheap = count <= _MOST_READINGS and count * self.equation.numbering.size <= _MOST_ENTRIES
        is_steady = self.model.has_sensors_alone and not self.equation.time
        return is_steady and is_cheap and count <= 10 * self.model.size

    @property
    def _relative_rounding(self) -> float:
        return 2e-16 * float(np.linalg.norm(self.observed)) / self.spread if self.spread else 0.0

    @cached_property
    def _compared(self) -> list[tuple[Array, Array]]:
        """The square roots of each term's weights, and the values that the term reads."""
        states = self.state.values
        parts = [
            (np.sqrt(x.quadratic.weight.diagonal()), x.observed(states)) for x in self._quadratics
        ]
        return parts if self.model.keywords.target is None else [*parts, self._tracked()]

    @cached_property
    def _lagrangian(self) -> Derivatives:
        return lagrangian(self._terms, self.state)

    def _moved(self, step: Array) -> Array:
        return self.model.trial(self.x + step).observed

    def _central_change(self, step: Array) -> Array:
        """Return the change of `observed` along a step, or 0 if its two halves show only noise."""
        ahead, behind = self._moved(step) - self.observed, self.observed - self._moved(-step)
        is_noise = np.linalg.norm(ahead - behind) > 0.3 * np.linalg.norm(ahead + behind)
        return (ahead + behind) * (0.0 if is_noise else 0.5)

    def _by_adjoints(self) -> Array:
        on_states, _, weight, *_ = self._quadratics[0].quadratic
        adjoints = self.equation.assembly.nodes().many_adjoints(
            (weight.sqrt() @ on_states).T.toarray()
        )
        found = self._lagrangian
        assert isinstance(found, Lagrangian)
        changes = sparse.hstack([x.residual_changes(found) for x in self.model.factors], "csc")
        return -(changes.T @ adjoints).T

    def _tracked(self) -> tuple[Array, Array]:
        """Return the roots of the weights and the values of the state where it is observed.

        The values are taken at the nodes, or without a mesh at three points of each edge.
        """
        equation = self.equation
        space = equation.space
        observe = equation.observed
        state = equation.state(EMPTY)
        if space.is_exact:
            lengths = space.topology.lengths
            edges = np.arange(len(lengths))
            values = [state.function.evaluate(edges, lengths * x / 6) for x in (1, 3, 5)]
            return np.tile(np.sqrt(observe * lengths / 3), 3), np.concatenate(values)
        weights = space.assemble(equation.data.terms).mass @ np.ones(space.n_nodes)
        rows = state.values[-equation.steps :] if equation.time else state.values
        roots = np.sqrt(equation.tau * weights[weights > 0])
        return np.tile(roots, equation.steps), rows[..., weights > 0].ravel()
