"""The interface of the terms of an objective, and a base for those that are sparse quadratics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array
from graphpde.topology import Topology


@dataclass
class Derivative:
    """A sum of partial derivatives. The adjoint equation turns it into a gradient."""

    by_control: Array | float = 0.0
    by_states: Array | None = None  # laid out like `State.values`
    of_misfit: bool = False  # whether the sum includes the derivative of `StateEquation.misfit`

    def add_to_states(self, loads: Array) -> None:
        self.by_states = loads if self.by_states is None else self.by_states + loads


class Term(ABC):
    """A convex function of a state and its control."""

    @abstractmethod
    def value(self, state: State) -> float: ...

    def differentiate(self, state: State, total: Derivative) -> None:  # noqa: B027
        """Add the derivative to `total`, or for a homogeneous state the Hessian times that state.

        A term with kinks adds nothing: the optimizers give it multipliers.
        """

    def residual_weights(self, state: State) -> Array | float:
        """Return the derivative by the residual of the equation, laid out like `State.values`.

        It is 0 unless the term reads that residual.
        """
        return 0.0

    def stretching(self, state: State) -> Array | float:
        """Return the derivative by the logarithm of each edge's length, at fixed nodal values.

        The derivative of the tracking term comes from the equation instead.
        """
        return 0.0

    def on(self, equation: StateEquation) -> Term:
        """Return the term for another form of the equation: linearized, or on all nodes."""
        return self


class Quadratic(NamedTuple):
    """The form ½ r · weight r + linear · r, for r = on_states y + offset + on_controls u.

    Here y is `State.values` as one vector, and u is the controls.
    """

    on_states: sparse.csr_array
    offset: Array | float
    weight: sparse.sparray
    linear: Array | float = 0.0
    on_controls: sparse.csr_array | None = None

    def residual(self, states: Array, control: Array, homogeneous: bool = False) -> Array:
        r = self.on_states @ states.ravel()
        if self.on_controls is not None:
            r += self.on_controls @ control[: self.on_controls.shape[1]]
        return r if homogeneous else r + self.offset


class QuadraticTerm(Term):
    """A term given by a quadratic `form`, from which its value and all derivatives follow."""

    def __init__(self, equation: StateEquation) -> None:
        self.equation = equation

    @abstractmethod
    def form(self) -> Quadratic:
        """Return the quadratic form of the term for ``self.equation``."""

    @cached_property
    def quadratic(self) -> Quadratic:
        return self.form()

    def value(self, state: State) -> float:
        r = self.quadratic.residual(state.values, state.control)
        return float(r @ (self.quadratic.weight @ r / 2 + self.quadratic.linear))

    def observed(self, states: Array) -> Array:
        """Return what the term reads of `State.values`, with an entry for each residual."""
        return self.quadratic.on_states @ states.ravel()

    def differentiate(self, state: State, total: Derivative) -> None:
        on_states, _, weight, linear, on_controls = self.quadratic
        slope = weight @ self.quadratic.residual(state.values, state.control, state.homogeneous)
        if not state.homogeneous:
            slope += linear
        total.add_to_states((on_states.T @ slope).reshape(state.values.shape))
        if on_controls is not None:
            levels = len(state.control) - on_controls.shape[1]
            total.by_control = total.by_control + np.pad(on_controls.T @ slope, (0, levels))

    def on(self, equation: StateEquation) -> Self:
        other = copy(self)
        other.equation = equation
        vars(other).pop("quadratic", None)
        return other


class KeywordTerm(QuadraticTerm):
    """A term that users switch on with the first of its `keywords`. The others require the first.

    The constructor takes the equation, and then the values of the keywords in this order.
    """

    keywords: ClassVar[tuple[str, ...]]

    #: Whether the term reads nodes inside the edges in a time-dependent problem. Those nodes are
    #: otherwise condensed away.
    needs_all_nodes: ClassVar[bool] = False

    @abstractmethod
    def __init__(self, equation: StateEquation, *values: Any) -> None:
        super().__init__(equation)

    def check(self) -> None:
        """Raise if the term makes no sense under the equation's linear boundary conditions."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return the term's data as numbers and arrays for a saved file, under its own names.

        No other term may use these names.
        """

    @classmethod
    @abstractmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        """Return the keywords that rebuild this term from the joint `record` of all terms.

        The result is empty if the record does not hold this term.
        """
