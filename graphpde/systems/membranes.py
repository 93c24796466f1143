"""Quick steps of order 2 for a membrane with gated channels on a tree, such as a neuron.

One species, the voltage, moves. Each other one is a gate, whose rate reads only itself and the
voltage. Every rate is linear in its own species. So Strang's splitting needs no iteration: the
gates take exact half steps at a fixed voltage, and the voltage takes a step of Alexander's method
with fixed gates, for which the tree is factored once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from graphpde.formulas import programs as codes
from graphpde.formulas.programs import ProgramBuilder, Programs, Runner
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel
from graphpde.systems.marching import SCHEMES, steps_of
from graphpde.systems.model import Model
from graphpde.systems.movement import Matrices

_DIAGONAL = SCHEMES[2].diagonal


def states_of(model: Model) -> Iterator[Array]:
    """Yield the state after each step of the grid. The next one may overwrite it.

    A membrane takes the quick steps. From a step that they cannot take, the general method goes on.
    """
    state, done = model.initial, 0
    if programs := _programs(model):
        for done, state in enumerate(_split_steps(model, *programs), 1):  # noqa: B007
            yield state
    for step in steps_of(model, state, range(done, model.time.steps)):
        yield step.states[-1]


class Tree(NamedTuple):
    """A stiffness whose graph is a tree. Each of the `nodes` comes after its entry in `parents`."""

    nodes: Array
    parents: Array
    to_parent: Array
    from_parent: Array
    diagonal: Array
    mass: Array

    @classmethod
    def of(cls, matrices: Matrices) -> Tree | None:
        """Return the tree, or None if the matrix is not one or some value is fixed."""
        stiffness, size = matrices.stiffness, len(matrices.mass)
        pattern = sparse.csr_array(abs(stiffness) + abs(stiffness.T) + sparse.eye_array(size))
        order, parents = breadth_first_order(pattern, 0)
        if len(matrices.fixed) or len(order) != size or pattern.nnz != 3 * size - 2 or size < 2:
            return None
        nodes, parents = (x.astype(np.uint32) for x in (order[1:], parents[order[1:]]))
        entries = stiffness[nodes, parents], stiffness[parents, nodes], stiffness.diagonal()
        return cls(nodes, parents, *entries, matrices.mass)


def _programs(model: Model) -> tuple[Programs, Programs] | None:
    """Return the programs for the gates and for the voltage, or None if this is no membrane."""
    formulas, count = model.rates, len(model.names)
    if model.time.order != 2 or len(model.movers) != 1 or count == 1 or formulas.slots:
        return None
    (voltage,) = model.movers
    builder, rates, slopes = formulas.with_own_slopes()
    changing = {place for name, place in formulas.data.items() if model.data[name].changes}
    halves = []
    for k, (rate, slope) in enumerate(zip(rates, slopes, strict=True)):
        if k in _reading(builder, slope)[0]:
            return None
        if k != voltage:
            # Without an exponential of the voltage, the rates might conserve a sum of the species,
            # and splitting would not.
            inputs, curved = _reading(builder, rate)
            if voltage not in curved or inputs & {*range(count), *changing} - {k, voltage}:
                return None
            halves += _half_steps(builder, k, rate, slope, model.time.step / 2)
    return builder.programs(halves), builder.programs([rates[voltage], slopes[voltage]])


def _reading(builder: ProgramBuilder, value: int) -> tuple[set[int], set[int]]:
    """Return the inputs that a value reads, and those that enter a transcendental function."""
    program = builder.program(value)
    reads, operations = program.inputs_read(), program.operations
    arguments = operations[operations[:, 0] >= codes.EXP, 1]
    return reads[program.result], set().union(*(reads[x] for x in arguments))


def _half_steps(
    builder: ProgramBuilder, gate: int, rate: int, slope: int, half: float
) -> list[int]:
    """Add the values of a gate after one and after two exact steps of the length `half`."""
    apply, constant = builder.apply, builder.constant
    exponent = apply(codes.MULTIPLY, slope, constant(half))
    decay = apply(codes.EXP, exponent)
    is_small = apply(codes.LESS, apply(codes.MULTIPLY, exponent, exponent), constant(1e-16))
    span = apply(codes.DIVIDE, apply(codes.SUBTRACT, decay, constant(1)), slope)
    move = apply(codes.MULTIPLY, rate, apply(codes.WHERE, is_small, constant(half), span))
    once = apply(codes.ADD, gate, move)
    return [once, apply(codes.ADD, once, apply(codes.MULTIPLY, move, decay))]


def _split_steps(model: Model, *programs: Programs) -> Iterator[Array]:
    """Yield the states, until the end or a step that needs the general method."""
    time, (count, size), (voltage,) = model.time, model.initial.shape, model.movers
    gates = [k for k in range(count) if k != voltage]
    move_gates, currents = (Runner(x, size) for x in programs)
    inputs = np.zeros((len(model.rates.inputs), size))  # their gates are half a step ahead
    inputs[:count] = state = model.initial.copy()
    work, matrices, tree = np.empty((4, size)), None, None
    data: dict[str, Array] = {}
    for step in range(time.steps):
        moment = model.moment(step, 0.5)
        movement = moment.movements[voltage]
        if movement.matrices is not matrices:
            matrices, tree = movement.matrices, Tree.of(movement.matrices)
        if tree is None:
            return
        for name, place in model.rates.data.items():
            if moment.data[name] is not data.get(name):
                inputs[place] = data[name] = moment.data[name]
        if not step:
            inputs[gates] = move_gates(inputs)[::2]
        inputs[count] = moment.time
        if not _step(tree, movement.load, currents(inputs), time.step, inputs[voltage], work):
            return
        inputs[count] = moment.time + time.step / 2
        halves = move_gates(inputs)
        if not np.isfinite(halves[1::2].sum()):
            return
        state[voltage] = inputs[voltage]
        for k, gate in enumerate(gates):
            state[gate], inputs[gate] = halves[2 * k], halves[2 * k + 1]
        yield state


@kernel(allocates=False)
def _step(
    tree: Tree, load: Array, currents: Array, length: float, voltage: Array, work: Array
) -> bool:
    """Advance the voltage, whose rate and its slope are the rows of `currents`.

    Return False if the rate is not finite, or if the voltage grows too fast for this step.
    """
    pivots, forcing, stage, factors = work[0], work[1], work[2], work[3]
    shift, is_sound = 1 / (_DIAGONAL * length), True
    for i in range(len(voltage)):
        pivots[i] = tree.diagonal[i] + tree.mass[i] * (shift - currents[1, i])
        forcing[i] = load[i] + tree.mass[i] * (currents[0, i] - currents[1, i] * voltage[i])
        stage[i] = forcing[i] + shift * tree.mass[i] * voltage[i]
        is_sound &= (currents[1, i] < shift) & (abs(stage[i]) < np.inf)
    if not is_sound:
        return False
    for k in range(len(tree.nodes) - 1, -1, -1):
        node, parent = tree.nodes[k], tree.parents[k]
        pivots[node] = 1 / pivots[node]
        factors[k] = tree.from_parent[k] * pivots[node]
        pivots[parent] -= factors[k] * tree.to_parent[k]
        stage[parent] -= factors[k] * stage[node]
    pivots[0] = 1 / pivots[0]
    _from_the_root(tree, pivots, stage)
    for i in range(len(voltage)):
        base = voltage[i] + (1 / _DIAGONAL - 1) * (stage[i] - voltage[i])
        voltage[i] = forcing[i] + shift * tree.mass[i] * base
    for k in range(len(tree.nodes) - 1, -1, -1):
        voltage[tree.parents[k]] -= factors[k] * voltage[tree.nodes[k]]
    _from_the_root(tree, pivots, voltage)
    return True


@kernel(allocates=False)
def _from_the_root(tree: Tree, inverse_pivots: Array, values: Array) -> None:
    values[0] *= inverse_pivots[0]
    for k in range(len(tree.nodes)):
        node = tree.nodes[k]
        values[node] = (
            values[node] - tree.to_parent[k] * values[tree.parents[k]]
        ) * inverse_pivots[node]
