"""The loops of `march` for waves, for periods, and for coefficients that change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, offsets
from graphpde.equations.base import require_finite
from graphpde.equations.nodes import Nodes
from graphpde.equations.stepping.march import NOTHING, Forcing, March, Outputs
from graphpde.equations.stepping.schemes import combination
from graphpde.errors import ConvergenceError, ProblemError
from graphpde.linalg.direct.factorization import SingularError, compressed
from graphpde.linalg.fixed_points import FixedPoints
from graphpde.linalg.operators import assembled
from graphpde.progress import Progress
from graphpde.spaces.operands import Rows
from graphpde.spaces.stepping import phased
from graphpde.spaces.stepping.plain import PlainStepper

_CHUNK = 10**7  # entries of vectors between two reports of progress
_KEPT_ENTRIES = 5 * 10**7  # of the directions for a periodic state
_MOST_DIRECTIONS = 1500


class _Matrices(NamedTuple):
    """Those of one phase; see `phased`."""

    carried: sparse.csr_array
    pushed: sparse.csr_array
    coupling: sparse.csr_array
    inflow: sparse.csr_array


@dataclass(frozen=True, eq=False)
class PhasedMarch(March):
    """The inputs of a solve are the controls, the fixed values and the inflows at the inlets.

    What passes from one step to the next is the *carry*: the state, and then a wave's velocity.
    """

    stepper: PlainStepper
    inlets: Array
    is_compiled: bool

    def forwards(
        self,
        controls: Array,
        forcing: Forcing | None,
        trajectory: Array,
        outputs: Outputs,
        bar: Progress,
    ) -> Array:
        drive = self._drive(controls, forcing)
        start = self.start(controls, forcing, drive)
        own = outputs._replace(slots=self._nodes_of[outputs.slots].astype(np.uint32))
        end = self._forwards(start, drive, own, bar)
        if len(trajectory):  # the values are then those of all nodes
            ends = outputs.values[self.scheme.stages - 1 :: self.scheme.stages]
            trajectory[0] = start[self._nodes_of]
            ends.take(self._nodes_of, axis=1, out=trajectory[1:], mode="clip")
        return end[self._nodes_of]

    def start(
        self, controls: Array, forcing: Forcing | None, drive: tuple[Array, ...] | None = None
    ) -> Array:
        """The carry at t₀."""
        zero = np.zeros(self._size + self._speeds)
        if self.time.periodic:
            end = self._forwards(zero, drive or self._drive(controls, forcing))
            return _periodic(self._periodic_states, end)
        return np.r_[forcing.initial, forcing.velocity] if forcing else zero

    def backwards(
        self, errors: Array, loads: Array | None, outputs: Outputs, shape: tuple[int, ...]
    ) -> Array:
        stages = self.scheme.stages
        time = self.time
        drive = np.zeros((len(self.by_solve), self._size)) if loads is None else loads / time.step
        if len(errors):
            tracked = self.stepper.misfit_loads(errors[1:] if len(errors) > 1 else errors)
            drive[stages - 1 :: stages] += time.weights[1:, None] * tracked
        carry = np.zeros(self._size + self._speeds)
        if time.periodic:
            carry = _periodic(self._periodic_adjoints, self._backwards(carry, drive)[0])
        gradient = self._backwards(carry, drive, outputs)[1][:, : shape[1]]
        return time.step * gradient.reshape(time.steps, stages, -1).sum(axis=1)

    def require_unique(self) -> None:
        """A constant that never decays shows at once, whatever the data."""
        if self.time.periodic:
            _periodic(self._periodic_states, np.r_[np.ones(self._size), np.zeros(self._speeds)])

    def _drive(self, controls: Array, forcing: Forcing | None) -> tuple[Array, ...]:
        """The loads, the inputs, and the values that the fixed nodes have at the steps' ends."""
        nodes = self.by_solve[0]
        inputs = np.zeros((len(self.by_solve), self._inputs))
        inputs[:, : controls.shape[1]] = controls.repeat(self.scheme.stages, axis=0)
        if forcing is None:
            return NOTHING, inputs, np.zeros((1, len(nodes.fixed)))
        fixed = controls.shape[1] + len(nodes.fixed)
        inputs[:, controls.shape[1] : fixed] = forcing.values
        inputs[:, fixed:] = [flux[self.inlets] for flux in forcing.flux]
        return self._source_loads(forcing), inputs, np.array(forcing.end_values)

    def _source_loads(self, forcing: Forcing) -> Array:
        if not any(source.any() for source in forcing.sources):
            return NOTHING
        if all(nodes.system.terms.advection is None for nodes in self._phases):
            return self.stepper.source_loads(np.array([*map(self.stepper.pack, forcing.sources)]))
        if "loads" not in vars(self):  # a wind's test functions change with it
            space = self.stepper.system.space
            sources = forcing.sources * (len(self.by_solve) // len(forcing.sources))
            pairs = zip(self.by_solve, sources, strict=True)
            terms = (replace(nodes.system.terms, source=source) for nodes, source in pairs)
            vars(self)["loads"] = np.array([space.assemble(x).load for x in terms])
        return vars(self)["loads"]

    def _forwards(
        self,
        start: Array,
        drive: tuple[Array, ...],
        outputs: Outputs | None = None,
        bar: Progress | None = None,
    ) -> Array:
        stages = self.scheme.stages
        solves = len(self.by_solve)
        rings = self._rings(start, -1)
        loads, inputs, shown = drive
        loop: Any = phased.compiled_forwards if self._factors else phased.forwards
        chunk = stages * (max(_CHUNK // self._size, 1) if self._factors else 1)
        table = self._table(self.scheme.earlier)
        for first in range(0, solves, chunk):
            stop = min(first + chunk, solves)
            arrays = loads, inputs, self.by_solve[0].fixed, shown, *(outputs or Outputs())
            loop(self._stacks, table, *rings, first, stop, *arrays)
            if bar:
                bar.step(count=(stop - first) // stages)
        return require_finite(np.concatenate([ring[(solves - 1) % len(ring)] for ring in rings]))

    def _backwards(
        self, carry: Array, drive: Array, outputs: Outputs | None = None
    ) -> tuple[Array, Array]:
        """The derivatives by the carry at t₀, and by the inputs."""
        values, _, flux = outputs or Outputs()
        rings = self._rings(carry, len(self.by_solve))
        gradient = np.zeros((len(self.by_solve), self._inputs))
        loop: Any = phased.compiled_backwards if self._factors else phased.backwards
        stacks = self._stacks._replace(inflow=self._adjoint_inflow) if len(flux) else self._stacks
        loop(stacks, self._table(self.scheme.later), *rings, drive, gradient, values, flux)
        return np.concatenate([combination(self.scheme.later[-1], x) for x in rings]), gradient

    def _rings(self, carry: Array, number: int) -> list[Array]:
        """With the carry in the place of one solve."""
        rings = []
        for part in np.split(carry, [self._size]):
            rings.append(ring := np.zeros((self.scheme.stages + 1, len(part))))
            ring[number % len(ring)] = part
        return rings

    def _table(self, weights: Array) -> phased.Table:
        return phased.Table(weights, self.scheme.reach, self._shift, self._which)

    @cached_property
    def _periodic_states(self) -> FixedPoints:
        drive = self._drive(np.zeros((self.time.steps, 0)), None)
        return self._fixed_points(lambda start: self._forwards(start, drive), 1 / self.time.step)

    @cached_property
    def _periodic_adjoints(self) -> FixedPoints:
        return self._fixed_points(lambda carry: self._backwards(carry, NOTHING)[0], self.time.step)

    def _fixed_points(self, period: Any, velocity_unit: float) -> FixedPoints:
        """A velocity is measured by the step, so that the unit of time does not matter."""
        units = np.r_[np.ones(self._size), np.full(self._speeds, velocity_unit)]
        most = min(max(_KEPT_ENTRIES // len(units), 50), _MOST_DIRECTIONS)
        return FixedPoints(period, units, most)

    @property
    def _size(self) -> int:
        return self.stepper.system.size

    @property
    def _speeds(self) -> int:
        return 0 if self.stepper.system.terms.inertia is None else self._size

    @property
    def _shift(self) -> float:
        return self.scheme.shift(self.time.step)

    @property
    def _inputs(self) -> int:
        nodes = self.by_solve[0]
        return len(nodes.actuator.patch.nodes) + len(nodes.fixed) + len(self.inlets)

    @cached_property
    def _nodes_of(self) -> Array:
        """The node of each entry of the stepper's vectors."""
        return self.stepper.pack_nodes(np.arange(self._size))

    @cached_property
    def _phases(self) -> list[Nodes]:
        return list(dict.fromkeys(self.by_solve))

    @cached_property
    def _which(self) -> Array:
        numbers = {nodes: number for number, nodes in enumerate(self._phases)}
        return np.array([numbers[nodes] for nodes in self.by_solve])

    @cached_property
    def _factors(self) -> tuple[Any, ...] | None:
        """Those of all phases as one `Triangular`, with a row for each in its plain arrays."""
        found: list[Any] = [nodes.factors() for nodes in self._phases] if self.is_compiled else []
        if not found or not all(found):
            return None
        free = self.by_solve[0].free.astype(np.uint32)
        rows, columns, lower, inverse, upper = zip(*found, strict=True)
        return (
            free[np.array(rows)],
            free[np.array(columns)],
            _joined(lower),
            np.array(inverse),
            _joined(upper),
        )

    @cached_property
    def _stacks(self) -> phased.Stacks:
        first = self.by_solve[0]
        matrices = map(self._stacked, zip(*map(self._matrices, self._phases), strict=True))
        solvers = self._factors or [(nodes.free, nodes.solver) for nodes in self._phases]
        free = np.zeros(self._size)
        free[first.free] = 1.0
        carried, pushed, coupling, inflow = matrices
        return phased.Stacks(
            solvers, carried, pushed, coupling, inflow, free, first.first_vertex + self.inlets
        )

    @cached_property
    def _adjoint_inflow(self) -> Any:
        inlets = self._stacks.inlets
        return self._stacked([x.inner_operator.matrix[:, inlets].T.tocsr() for x in self._phases])

    def _stacked(self, matrices: Any) -> Any:
        return _joined([compressed(x) for x in matrices]) if self._factors else list(matrices)

    def _matrices(self, nodes: Nodes) -> _Matrices:
        """A wave is tied to a given value by the stiffness alone, since that value may jump."""
        system = nodes.system
        size = self._size
        given = np.concatenate([nodes.controlled, nodes.fixed])
        inlets = nodes.first_vertex + self.inlets
        is_free = np.ones(size)
        is_free[given] = 0.0
        carried = self._shift * system.capacity_mass()
        pushed = sparse.csr_array((size, size))
        operator = nodes.operator.matrix
        inflow = nodes.inflow_matrix
        if system.terms.inertia is not None:
            pushed = self._shift * system.inertia_mass()
            carried = carried + self._shift * pushed
            dropped = sparse.csr_array(carried * (1 - is_free))
            operator, inflow, carried = (x - dropped for x in (operator, inflow, carried))
            pushed = sparse.csr_array(pushed * is_free)

        ties = sparse.coo_array(operator[:, given])
        entries = [(-ties.data * is_free[ties.row], ties.row, ties.col)]
        entries.append((np.ones(len(given)), given, np.arange(len(given))))
        if nodes.actuator.kind != "dirichlet":
            loads = sparse.coo_array(assembled(nodes.coupling))
            entries = [(x, row, column + loads.shape[1]) for x, row, column in entries]
            entries.append((-loads.data, nodes.free[loads.row], loads.col))
        entries.append(
            (is_free[inlets], inlets, np.arange(self._inputs - len(inlets), self._inputs))
        )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        coupling = sparse.csr_array((values, (rows, columns)), (size, self._inputs))
        return _Matrices(sparse.csr_array(carried), pushed, coupling, inflow[inlets])


def _joined(parts: Any) -> Rows:
    """Compressed matrices, one below the other."""
    starts, indices, values = zip(*parts, strict=True)
    counts = np.concatenate([np.diff(x) for x in starts])
    return offsets(counts).astype(np.uint64), np.concatenate(indices), np.concatenate(values)


def _periodic(fixed_points: FixedPoints, end: Array) -> Array:
    """The start that comes back, given the end that comes from a start of 0."""
    try:
        start = fixed_points(end)
    except SingularError:
        raise ProblemError(
            "there is no unique periodic state, since something never decays or resonates with "
            "the period, as water does that stands in a closed pipe; give a potential, however "
            "small, or else a fixed vertex or an outflow, or a wave some capacity"
        ) from None
    if start is None:
        raise ConvergenceError(
            "the periodic state was not found, since too many modes hardly decay in one period; "
            "give more damping or a coarser mesh, or solve several periods from initial="
        )
    return start
