"""The one loop over the solves of a time scheme, and its transpose.

A solve combines earlier ones into its start y, and with the shift s of the scheme finds Y in

    (K + s C + s² I) Y + reaction(Y) = s C y + s I (s y + v) + load

Here K is the steady operator and C the capacity. Only a wave has the inertia I and a velocity v.
See `parts` for what the loop asks of the mesh, the system and the changes. The changes and the
reactions are None if there are none, and the compiler then leaves their code out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from graphpde.equations.stepping.parts import (
    CAPACITY,
    CAPACITY_TRANSPOSED,
    INERTIA,
    OBSERVED,
    UNCHANGED,
    add_control_gradient,
    add_sources,
    complete,
    eliminate,
    find_inflows,
    multiply,
    refactor,
    select,
    solve,
    solve_transposed,
)
from graphpde.equations.stepping.reacting import iterate, linearize
from graphpde.equations.stepping.vectors import add_at, add_from, combine, copy, take
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


class Tableau(NamedTuple):
    """A `TimeScheme` for the loop, with its `earlier` weights, or backwards its `later` ones."""

    weights: Array
    reach: float
    shift: float


class Vectors(NamedTuple):
    """What the loop works on. `ring` has the results of the last solves, in turn.

    Backwards, the ring and the velocity hold the derivatives by the starts of the last solves.
    """

    ring: Array
    start: Array
    load: Array
    velocity: Array  # empty unless the equation is a wave
    kept_load: Array
    kept: Array


class Held(NamedTuple):
    """The slots of a wave whose values are given, and the inputs that give them.

    Such a value may jump, so it pulls on its neighbours through the stiffness alone. It is one
    input during a solve, and may be another at the end of the step.
    """

    slots: Array
    inputs: Array
    at_end: Array


class Outputs(NamedTuple):
    """Arrays that the loop fills. One without rows is not wanted.

    `values` has the entries at some `slots`, and a row for every `stride` solves. Forwards it gets
    the last of those, and backwards their sum. `flux` has a row for each solve, or for each stage
    of the last step, with the inflows at the kept nodes `inlets`. `vectors` has a row for each
    step.
    """

    values: Array
    slots: Array
    stride: int
    flux: Array
    inlets: Array
    vectors: Array


class Misfits(NamedTuple):
    """What drives the adjoint. An array without rows is left out.

    `errors` has a vector for each step, or one for all, which counts with the step's weight.
    `loads` has a row for each solve, which counts `scale` times on some `slots`.
    """

    errors: Array
    weights: Array
    loads: Array
    slots: Array
    scale: float


def _work(*arguments: Any) -> float:
    """Return about how many entries a call of either loop visits."""
    reactions, _, vectors, *_, first, stop = arguments[3:]
    return (stop - first) * len(vectors.start) * (8 if reactions is None else 80)


@kernel(allocates=False, has_parts=True, patience=3.0, work=_work)
def forwards(
    mesh: Any, system: Any, changes: Any, reactions: Any, tableau: Tableau, vectors: Vectors,
    held: Held, sources: Array, inputs: Array, outputs: Outputs, first: int, stop: int,
) -> int:  # fmt: skip
    """Do the solves from `first` to `stop`, with a row of `inputs` each.

    Return `stop`, or else the solve that failed. Its load and its start are then in `vectors`.
    """
    stages, shift, reach = len(tableau.weights), tableau.shift, tableau.reach
    velocity = vectors.velocity
    for number in range(first, stop):
        row, step, stage = number - first, number // stages, number % stages
        out = vectors.ring[number % len(vectors.ring)]
        combine_earlier(tableau.weights[stage], vectors.ring, number, 1, vectors.start)
        start = vectors.start if stages > 1 else vectors.ring[(number - 1) % len(vectors.ring)]
        if changes is not None:  # noqa: SIM102 (the compiler drops this branch only so)
            if not _update(changes, row, mesh, system, reactions):
                return number
        load = out if reactions is None else vectors.load
        if len(velocity):
            _hold(held.slots, held.inputs, inputs[row], start, velocity)
            combine(shift, start, 1.0, velocity, vectors.start)
            multiply(mesh, INERTIA, shift, vectors.start, load, False)
        multiply(mesh, CAPACITY, shift, start, load, len(velocity) > 0)
        add_sources(mesh, sources, row, inputs[row], load)
        if reactions is None:
            eliminate(mesh, out, vectors.kept_load, False)
            solve(system, vectors.kept_load, inputs[row], vectors.kept)
            complete(mesh, vectors.kept, out, False)
        elif not iterate(reactions, mesh, system, vectors, number, inputs[row], start, out):
            copy(start, vectors.start)
            return number
        if len(outputs.flux):
            flux = outputs.flux[number % len(outputs.flux)]
            find_inflows(system, vectors.kept, vectors.kept_load, outputs.inlets, flux, False)
        if len(velocity):
            combine(shift, out, -shift, start, vectors.start)
            combine(1 - reach, velocity, reach, vectors.start, velocity)
            combine(reach, out, 1 - reach, start, out)
            _hold(held.slots, held.at_end, inputs[row], out, velocity)
        if len(outputs.values) and (number + 1) % outputs.stride == 0:
            take(out, outputs.slots, outputs.values[number // outputs.stride])
        if len(outputs.vectors) and stage == stages - 1:
            copy(out, outputs.vectors[step])
    return stop


@kernel(allocates=False, has_parts=True, patience=3.0, work=_work)
def backwards(
    mesh: Any, system: Any, changes: Any, reactions: Any, tableau: Tableau, vectors: Vectors,
    held: Held, misfits: Misfits, gradient: Array, outputs: Outputs, first: int, stop: int,
) -> int:  # fmt: skip
    """Do the transposes of the solves from `stop` − 1 down to `first`.

    The derivatives by the controls are added to `gradient`, which has a row for each step. Return
    `stop`, or else the solve that failed.
    """
    stages, shift, reach = len(tableau.weights), tableau.shift, tableau.reach
    velocity = vectors.velocity
    for number in range(stop - 1, first - 1, -1):
        step, stage = number // stages, number % stages
        out = vectors.ring[number % len(vectors.ring)]
        combine_earlier(tableau.weights[stage], vectors.ring, number, -1, vectors.start)
        p = vectors.start if stages > 1 else vectors.ring[(number + 1) % len(vectors.ring)]
        if changes is not None:  # noqa: SIM102
            if not _update(changes, number - first, mesh, system, reactions):
                return number
        if reactions is not None:
            take(reactions.guesses[number], reactions.nodes, reactions.iterate)
            if not linearize(reactions, mesh, system, number):
                return number
        if len(misfits.errors) and stage == stages - 1:
            errors = misfits.errors[min(step, len(misfits.errors) - 1)]
            multiply(mesh, OBSERVED, misfits.weights[step], errors, p, True)
        if len(misfits.loads):
            add_at(misfits.scale, misfits.loads[number], misfits.slots, p)
        if len(velocity):
            combine(1 - reach, p, -reach * shift, velocity, out)
            combine(1.0, p, -1.0, out, p)
        eliminate(mesh, p, vectors.kept_load, True)
        solve_transposed(system, vectors.kept_load, vectors.kept, gradient[step])
        complete(mesh, vectors.kept, p, True)
        add_control_gradient(mesh, p, gradient[step])
        multiply(mesh, CAPACITY_TRANSPOSED, shift, p, out, len(velocity) > 0)
        if len(velocity):
            multiply(mesh, INERTIA, shift, p, vectors.start, False)
            combine(1.0, out, shift, vectors.start, out)
            combine(1 - reach, velocity, 1.0, vectors.start, velocity)
            _release(held, out, velocity, gradient[step])
        if len(outputs.flux):
            flux = outputs.flux[number]
            find_inflows(system, vectors.kept, vectors.kept_load, outputs.inlets, flux, True)
        if len(outputs.values):
            add_from(p, outputs.slots, outputs.values[number // outputs.stride])
    return stop


@kernel(allocates=False)
def combine_earlier(weights: Array, ring: Array, number: int, direction: int, out: Array) -> None:
    """Put a weighted sum of the solves before this one, going in a direction, into `out`.

    With one stage, the sum is the last result itself. Nothing is done, and the caller uses that.
    """
    for lag in range(2, len(weights) + 1):
        first = ring[(number - direction) % len(ring)] if lag == 2 else out
        other = ring[(number - lag * direction) % len(ring)]
        combine(weights[0] if lag == 2 else 1.0, first, weights[lag - 1], other, out)


@kernel(allocates=False, has_parts=True)
def _update(changes: Any, row: int, mesh: Any, system: Any, reactions: Any) -> bool:
    """Bring the coefficients and the factor up to date. Return whether the matrix is regular."""
    reach = select(changes, row, mesh, system)
    if reach == UNCHANGED:
        return True
    if reactions is None:
        return refactor(system, mesh, None, changes.current[0], reach)
    reactions.counts[0] = 1
    return True


@kernel(allocates=False)
def _hold(slots: Array, which: Array, inputs: Array, y: Array, velocity: Array) -> None:
    """Give some slots of a wave the values of some inputs, and no velocity."""
    for k in range(len(slots)):
        y[slots[k]] = inputs[which[k]] if which[k] < len(inputs) else 0.0
        velocity[slots[k]] = 0.0


@kernel(allocates=False)
def _release(held: Held, by_start: Array, by_velocity: Array, gradient: Array) -> None:
    """Move derivatives from the given slots of a wave to the controls. This transposes `_hold`."""
    for k in range(len(held.slots)):
        if held.inputs[k] < len(gradient):
            gradient[held.inputs[k]] += by_start[held.slots[k]]
        by_start[held.slots[k]] = by_velocity[held.slots[k]] = 0.0
