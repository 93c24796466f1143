"""The loops of `march` without Python in a step, where all solves share sparse factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.base import require_finite
from graphpde.equations.nodes import Nodes
from graphpde.equations.stepping.march import NOTHING, Forcing, March, Outputs
from graphpde.linalg.direct.factorization import Triangular, compressed
from graphpde.linalg.operators import assembled
from graphpde.progress import Progress
from graphpde.spaces.operands import Modes, Operands, Rows
from graphpde.spaces.stepping import loops

_CHUNK = 10**7  # entries of vectors between two reports of progress


@dataclass(frozen=True, eq=False)
class CompiledMarch(March):
    """Without `operands` from the stepper, only the Hessian is compiled."""

    factors: Triangular

    def forwards(
        self,
        controls: Array,
        forcing: Forcing | None,
        trajectory: Array,
        outputs: Outputs,
        bar: Progress,
    ) -> Array:
        if self._operands is None:
            return super().forwards(controls, forcing, trajectory, outputs, bar)
        stages = self.scheme.stages
        kept = self._kept
        sources = NOTHING
        inputs = np.array(controls.repeat(stages, axis=0), float, order="C")
        if forcing:
            if any(source.any() for source in forcing.sources):
                sources = np.array([self.stepper.pack(source) for source in forcing.sources])
            inlets = np.flatnonzero(sum(flux != 0 for flux in forcing.flux))
            rows = forcing.values, [flux[inlets] for flux in forcing.flux]
            inputs = np.hstack(
                [inputs, *(np.broadcast_to(x, (len(inputs), len(x[0]))) for x in rows)]
            )
            kept = kept._replace(coupling=self._coupling(inlets))
        spare = self._ring(forcing, trajectory)
        chunk = max(_CHUNK // self.stepper.size, 1)
        for first in range(0, len(controls), chunk):
            stop = min(first + chunk, len(controls))
            arrays = sources, inputs, trajectory, *outputs, self._nodes.system.size
            loops.forwards(
                self._operands,
                kept,
                self.scheme.earlier,
                spare,
                first * stages,
                stop * stages,
                *arrays,
            )
            if forcing:
                require_finite(spare)
            bar.step(count=stop - first)
        return spare[(len(self.by_solve) - 1) % len(spare)]

    def backwards(
        self, errors: Array, loads: Array | None, outputs: Outputs, shape: tuple[int, ...]
    ) -> Array:
        if self._operands is None:
            return super().backwards(errors, loads, outputs, shape)
        gradient = np.zeros(shape)
        scaled = NOTHING if loads is None else loads / self.time.step
        tables = self.scheme.later, self._ring(None, NOTHING), self.time.weights
        arrays = errors, scaled, gradient, *outputs, self._nodes.system.size
        loops.backwards(self._operands, self._adjoint, *tables, *arrays)
        return self.time.step * gradient

    def hessian(self, controls: Array, weights: Array) -> Array | None:
        if self._modes is None:
            return None
        gradient = np.zeros(controls.shape)
        tables = self.scheme.earlier, self.scheme.later, weights
        arrays = np.array(controls), self._scratch, gradient, self._nodes.system.size
        loops.hessian(self._modes, self._kept, self._adjoint, *tables, *arrays)
        return self.time.step * gradient

    @property
    def _nodes(self) -> Nodes:
        return self.by_solve[0]

    @cached_property
    def _operands(self) -> Operands | None:
        return self.stepper.operands()

    @cached_property
    def _modes(self) -> Modes | None:
        return self.stepper.modes(len(self.by_solve))

    @cached_property
    def _scratch(self) -> Array:
        """It is kept, since fresh pages would cost as much as the work on them."""
        assert self._modes is not None
        return np.empty((self.time.steps, self._modes.diagonal.size))

    @cached_property
    def _kept(self) -> loops.Kept:
        nodes = self._nodes
        free = nodes.free.astype(np.uint32)
        factors = self.factors._replace(
            rows=free[self.factors.rows], columns=free[self.factors.columns]
        )
        fixed = len(nodes.actuator.patch.nodes) + np.arange(len(nodes.fixed))
        given = np.concatenate([nodes.controlled, nodes.fixed]).astype(np.uint32)
        sources = np.concatenate([np.arange(len(nodes.controlled)), fixed]).astype(np.uint32)
        inlets = (nodes.first_vertex + nodes.inlets).astype(np.uint32)
        inflow = compressed(nodes.inflow_matrix[inlets])
        return loops.Kept(factors, self._coupling(np.empty(0, int)), given, sources, inlets, inflow)

    @cached_property
    def _adjoint(self) -> loops.Kept:
        inflow = self._nodes.inner_operator.matrix[:, self._kept.inlets].T.tocsr()
        return self._kept._replace(factors=self._kept.factors.T, inflow=compressed(inflow))

    def _coupling(self, inlets: Array) -> Rows:
        """For the controls, the fixed values, and the inflows at some vertices."""
        nodes = self._nodes
        unit = sparse.eye_array(nodes.system.size, format="csc")[:, nodes.first_vertex + inlets]
        fixed = assembled(nodes.operator.between(nodes.free, nodes.fixed))
        parts = [-assembled(nodes.coupling), -fixed, unit.tocsr()[nodes.free]]
        return compressed(sparse.hstack(parts, "csr")[self.factors.rows].T.tocsr())
