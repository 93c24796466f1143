"""What builds the parts of the time loop for an equation's data, and knows their layout."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.equations.laws import Law, polynomial_programs
from graphpde.equations.nodes import Actuator, Numbering
from graphpde.equations.stepping.parts import COUNT, OBSERVED
from graphpde.equations.stepping.reacting import ElementPoints, ProgramLaw, Reacting
from graphpde.equations.stepping.sparse_system import SparseSystem
from graphpde.formulas.programs import BLOCK, new_registers
from graphpde.linalg.direct.factorization import compressed
from graphpde.spaces.elements import Elements
from graphpde.spaces.lanes import Rows
from graphpde.support.arrays import Array

_CHUNK = 4 * 10**6  # entries of vectors in one call of the loop, and so between reports of progress
_RUN = 4608  # quadrature points of a reaction at a time
_PYTHON_RUN = 2**15  # elements, for a reaction that is a Python function


class Stepper(ABC):
    """The `mesh` and the `system` of the time loop, and the layout of its vectors.

    A vector has `size` slots. `slots` has one for each node, and `nodes` the node of each slot.
    """

    size: int
    slots: Array
    nodes: Array
    mesh: Any
    system: Any
    #: The rate of contraction from which a reaction's iteration is better off with a new factor.
    slow_rate: float
    #: Whether the table of a constant source serves all solves.
    has_constant_tests = True

    def __init__(self, data: EquationData, actuator: Actuator) -> None:
        self.data = data
        self.actuator = actuator
        self.space = data.space.meshed
        #: The numbering of the nodes that the system keeps, which are the vertices.
        self.kept = Numbering(self.space, self.space.topology.n_vertices, data.fixed, actuator)

    @abstractmethod
    def pack(self, rows: Array) -> Array:
        """Return rows of results of `Space.at_nodes` as rows of vectors."""

    @abstractmethod
    def sources(self, numbers: Array) -> Array:
        """Return the table for `add_sources`, with a row for each of some solves or one for all."""

    @abstractmethod
    def prepare(self, first: int, stop: int) -> Any:
        """Get ready for a stretch of solves, and return their changes for the loop, or None."""

    def stretches(self) -> list[tuple[int, int]]:
        """Return the first solve and the stop of each call of the loop."""
        stages = self.data.scheme.stages
        length = stages * max(self._longest_stretch() // stages, 1)
        return list(pairwise([*range(0, self.data.solves, length), self.data.solves]))

    def forget_factors(self) -> None:
        """Discard the factors that are kept for solves, since the reaction's slopes are others."""
        if isinstance(self.system, SparseSystem) and hasattr(self.system.factor, "tags"):
            self.system.factor.tags[:-1] = -1

    def keep_factors(self) -> None:
        """Make room for the factor of every solve, if computing it again would cost much more."""
        factor = getattr(self.system, "factor", None)
        entries = len(getattr(factor, "indices", ()))
        is_dear = entries > 2 * self.size and entries * self.data.solves < 2 * 10**7
        if is_dear and len(factor.inverse) == 1:  # type: ignore[union-attr]
            self.system = self.system._replace(factor=factor.keeping(self.data.solves))  # type: ignore[union-attr]

    def square(self, vector: Array) -> float:
        """Return the squared L2 norm of a vector on the observed region."""
        load = np.empty(self.size)
        self.mesh.multiply(OBSERVED, 1.0, vector, load, False)
        return float(np.einsum("i,i", vector, load))

    def reacting(self, law: Law | None, is_inside: bool) -> Reacting:
        """Return a reaction as a part of the loop. One that is absent has no points."""
        points, elements = self._points(law, is_inside)
        shape = len(points.weights), len(elements)
        own: Any = law
        if law is None or law.programs:
            programs = law.programs if law else polynomial_programs({})
            registers = new_registers(max(x.registers for x in programs[:2]))
            parameters = (
                law.parameters.take(elements, axis=1)
                if law and len(law.parameters)
                else np.zeros((0, 0))
            )
            own = ProgramLaw(
                (programs[0], programs[1]), parameters, registers, registers.view(np.int64)
            )
        runs = self._runs(points, shape[1], _RUN // shape[0] if own is not law else _PYTHON_RUN)
        room = shape[0], runs[:, COUNT].max(initial=0)
        earlier = np.zeros((2 * bool(law and law.may_have_poles), *room))
        states, values = np.zeros((2, *room))
        return Reacting(runs, points, own, states, values, np.zeros(shape), earlier)

    def _runs(self, points: Any, count: int, length: int) -> Array:
        """Cut so many elements into runs of about this length. A network is cut between tiles."""
        starts = np.arange(0, count, length)
        if len(tiles := getattr(points, "tiles", ())):
            starts = (tiles[:, 0] - tiles[:, 2]).astype(int)  # type: ignore[call-overload]
        cuts = np.append(np.unique(starts // length, return_index=True)[1], len(starts))
        ends = np.append(starts, count)[cuts]
        return np.column_stack([ends[:-1], np.diff(ends), cuts[:-1], cuts[1:]]).astype(np.int64)

    def _points(self, law: Law | None, is_inside: bool) -> tuple[Any, Array]:
        """Return the quadrature points of a reaction, and the number of each one's element."""
        elements = law.elements if law else Elements.at_nodes(0, np.empty(0, int))
        corners = np.ascontiguousarray(elements.corners.T)
        nodes = corners - (self.space.n_nodes - self.kept.size)
        entries = np.zeros((0, 0, 0), np.uint32)
        if isinstance(self.system, SparseSystem):
            entries = self.system.entries(*np.broadcast_arrays(nodes[:, None], nodes))
        weights, shapes, _ = elements.rule
        sizes = np.full(nodes.shape[1], elements.sizes)
        local = np.zeros((len(nodes) + 1, BLOCK))
        arrays = (
            self.slots[corners],
            nodes.astype(np.uint32),
            entries,
            shapes.copy(),
            weights.copy(),
        )
        return ElementPoints(*arrays, sizes, local), np.arange(len(sizes))

    def _longest_stretch(self) -> int:
        return _CHUNK // self.size

    @cached_property
    def _inflows(self) -> Rows:
        """The loads on the kept nodes of the inputs: controls, fixed values and inflows."""
        kept = self.kept
        size = kept.size
        controls = sparse.csr_array((kept.n_controls, size))
        if self.actuator.kind == "neumann":
            controls = sparse.csr_array(kept.plain_control_loads.T)
        vertices = self.data.inflow_vertices
        units = sparse.eye_array(size, format="csr")[vertices]
        parts = [controls, sparse.csr_array((len(kept.fixed), size)), units]
        return compressed(sparse.vstack(parts, "csr"))
