"""Shifted solves on all nodes of any space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.linalg.direct.factorization import compressed
from graphpde.linalg.operators import assembled, each
from graphpde.spaces.base import Space, Stepper
from graphpde.spaces.operands import Operands
from graphpde.spaces.terms import Terms


class PlainStepper(Stepper):
    """Eliminates nothing. Its vectors are laid out like the results of `Space.at_nodes`."""

    def __init__(self, space: Space, terms: Terms, shift: float, by_corner: bool = False) -> None:
        self.system = space.assemble(terms.shifted(shift))
        self._shift = shift
        self._layout = (space.corner_layout if by_corner else space.layout)(self.system.terms)
        self.size = space.n_nodes if self._layout.nodes is None else len(self._layout.nodes)
        self.slots = np.arange(space.n_nodes)
        if self._layout.nodes is not None:
            self.slots[self._layout.nodes] = np.arange(self.size)

    def pack(self, samples: Array) -> Array:
        return self._layout.expand(samples)

    def pack_nodes(self, values: Array) -> Array:
        return values if self._layout.nodes is None else values[self._layout.nodes]

    def reduce(
        self, previous: Array, drive: Array | None, weight: float | None, out: Array
    ) -> Array:
        nodes, _, loads, inertia, observed = self._layout
        rate = self._shift * previous
        mass = loads if weight is None else observed
        drive = drive if drive is None or weight is None else weight * drive
        if mass is inertia:
            load = inertia @ (rate if drive is None else rate + drive)
        else:
            load = (inertia if weight is None else inertia.T) @ rate
            load = load if drive is None else load + mass @ drive
        return load if nodes is None else np.bincount(nodes, load)

    def complete(self, kept: Array, out: Array) -> None:
        out[:] = self.pack_nodes(kept)

    def square(self, vector: Array) -> float:
        return float(vector @ (self._layout.observed @ vector))

    def source_loads(self, rows: Array) -> Array:
        """The load on the nodes of each of some vectors."""
        return self._on_nodes(self._layout.loads, rows)

    def misfit_loads(self, rows: Array) -> Array:
        """The derivative by the nodes of half the `square` of each of some vectors."""
        return self._on_nodes(self._layout.observed, rows)

    def _on_nodes(self, matrix: Any, rows: Array) -> Array:
        if self._layout.nodes is None:
            return each(matrix, rows)
        return np.ascontiguousarray((self._gather @ matrix @ rows.T).T)

    @cached_property
    def _gather(self) -> sparse.csr_array:
        nodes = self.pack_nodes(np.arange(self.system.size))
        entries = np.ones(self.size), (nodes, np.arange(self.size))
        return sparse.csr_array(entries, (self.system.size, self.size))

    def operands(self) -> Operands:
        nodes, _, loads, inertia, observed = self._layout
        nodes = np.arange(self.size) if nodes is None else nodes
        gather = self._gather
        inertia = assembled(inertia)
        return Operands(
            self._shift,
            nodes=nodes.astype(np.uint32),
            loads=compressed(gather @ assembled(loads)),
            inertia=compressed(gather @ inertia),
            adjoint_inertia=compressed(sparse.csr_array(gather @ inertia.T)),
            observed=compressed(gather @ assembled(observed)),
        )
