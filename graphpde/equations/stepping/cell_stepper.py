"""The parts of the time loop on a grid or a mesh."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import unanchored
from graphpde.equations.stepping.cell_parts import OperatorCells, SparseCells
from graphpde.equations.stepping.reacting import Reactions
from graphpde.equations.stepping.sparse_system import SparseSystem
from graphpde.equations.stepping.stepper import Stepper
from graphpde.linalg.direct.factorization import SingularError, compressed
from graphpde.linalg.operators import Separable, assembled, each
from graphpde.support.arrays import Array
from graphpde.support.memory import fits

_FEW_NODES = 1500  # of a grid or mesh; beyond them, its own solvers beat a compiled loop
_MANY_STEPS = 10
_EVEN = 0.15  # the rate of contraction up to which a reaction's slopes count as equal
_RECENT = 3  # sets of coefficients that a single pass remembers, since switches come back


class CellStepper(Stepper):
    """Solves on all nodes, which are the vertices."""

    slow_rate = 0.03

    def __init__(self, data: EquationData, actuator: Actuator) -> None:
        super().__init__(data, actuator)
        self.size = self.space.n_nodes
        self.slots = self.nodes = np.arange(self.size, dtype=np.uint32)
        self._by_coefficients: OrderedDict[int, Nodes] = OrderedDict()
        self._by_tag: dict[int, Nodes] = {}
        #: The nodes of the current solve, without reactions.
        self.linear = self._nodes(0)
        is_small = self.space.dimension == 1 or self.size <= _FEW_NODES
        if is_small and data.solves >= _MANY_STEPS and not data.changes:
            self._make_sparse()
        else:
            self.mesh = self.system = OperatorCells(data.inflow_vertices, self._linearized)
            self.system.use(self.linear)
            self.has_constant_tests = not data.changes or data.terms.advection is None
            if isinstance(self.linear.block, Separable):
                self.slow_rate = 1.2 * _EVEN

    def pack(self, rows: Array) -> Array:
        return np.broadcast_to(rows, (len(rows), self.size))

    def sources(self, numbers: Array) -> Array:
        rows = self.data.lowered_sources.take(numbers)
        if not rows.any():
            return np.empty((0, 1, 0))
        system = self.linear.system
        if rows.ndim == 2:
            mass = self.linear.source_mass
            if (rows == rows[:, :1]).all():  # a source that is the same everywhere
                return rows[:, :1, None] * (mass @ np.ones(self.size))
            return each(mass, rows).reshape(len(rows), 1, -1)
        return np.array([[self.space.assemble(replace(system.terms, source=x)).load] for x in rows])

    def stretches(self) -> list[tuple[int, int]]:
        """Return stretches that each have one set of coefficients."""
        cuts = {cut for stretch in super().stretches() for cut in stretch}
        is_known = self.data.is_kept or not self.data.changes
        changes = self.data.first_solves.tolist() if is_known else range(self.data.solves)
        return list(pairwise(sorted(cuts.union(changes))))

    def prepare(self, first: int, stop: int) -> None:
        if self.data.changes:
            self.linear = self._nodes(first)
            self.system.use(self.linear)

    def forget_factors(self) -> None:
        super().forget_factors()
        self._by_tag.clear()

    def _nodes(self, number: int) -> Nodes:
        rows = self.data.changing_rows(np.array([number]))
        key = hash(tuple(x.tobytes() for x in rows.values()))
        known = self._by_coefficients
        if key not in known:
            known[key] = self.data.nodes(number, self.actuator, rows)
            self.data.require_anchors(known[key], number)
            keeps_all = self.kept.n_controls and fits(4000 * self.size * len(known))
            if len(known) > _RECENT and not keeps_all:
                known.popitem(last=False)
        known.move_to_end(key)
        return known[key]

    def _linearized(self, nodes: Nodes, reactions: Reactions, tag: int) -> Nodes | None:
        """Return the nodes with the slopes of the reactions, or None if they are singular."""
        if tag in self._by_tag:
            return self._by_tag[tag]
        if tag < 0 and (even := self._with_even_slope(nodes, reactions)):
            return even
        matrices, least = [], []
        for name, own in (
            ("reaction", reactions.inside),
            ("boundary_reaction", reactions.boundary),
        ):
            law = self.data.laws.get(name)
            zero = sparse.csr_array((self.size, self.size))
            matrices.append(law.elements.mass(own.slopes.T) if law else zero)
            least.append(own.slopes.min() if law else 0.0)
        nodes = nodes.reacting(*matrices, *least)
        try:
            if len(unanchored(nodes)) and not any(x.sum() for x in matrices):
                return None
            nodes.solver  # noqa: B018 (it refuses a singular matrix)
        except SingularError:
            return None
        if tag >= 0 and fits(4000 * self.size * len(self._by_tag)):
            self._by_tag[tag] = nodes
        return nodes

    def _with_even_slope(self, nodes: Nodes, reactions: Reactions) -> Nodes | None:
        """Return nodes that keep a grid's transforms, if one slope will do for the iteration."""
        terms = nodes.system.terms
        slopes = reactions.inside.slopes
        if not isinstance(nodes.block, Separable) or reactions.boundary.slopes.size:
            return None
        low, high = slopes.min(), slopes.max()
        potential = terms.potential + (low + high) / 2
        if (high - low) / 2 >= _EVEN * potential.min():
            return None
        slopes[:] = (low + high) / 2
        system = self.space.assemble(replace(terms, potential=potential))
        return Nodes(system, nodes.conditions, self.actuator)

    def _make_sparse(self) -> None:
        nodes = self.linear
        pattern = self.space.elements.mass(
            np.ones((len(self.space.elements.corners), len(self.space.elements.rule.weights)))
        )
        self.system = SparseSystem.on(pattern, self.kept, self._inflows, nodes.operator.symmetric)

        def values(matrix: Any) -> Array:
            entries = sparse.coo_array(matrix)
            places = self.system.entries(entries.row, entries.col)
            sums = self.system.entries(entries.row, entries.row)
            beside = entries.data * (entries.row != entries.col)
            return np.bincount(np.r_[places, sums], np.r_[beside, entries.data], pattern.nnz)

        inner = nodes.inner_operator.matrix
        self.system.matrix.outer[:] = values(nodes.operator.matrix - inner)
        loads = sparse.csr_array((0, 0))
        if self.actuator.kind == "distributed":
            loads = sparse.csr_array(nodes.control_loads)
        masses: Any = tuple(compressed(assembled(x)) for x in nodes.masses)
        self.mesh = SparseCells(
            masses, (compressed(loads), compressed(loads.T.tocsr())), values(inner)
        )
