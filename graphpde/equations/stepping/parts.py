"""What the time loop asks of its parts.

A solve has two levels. The *mesh* holds the vectors and the mass matrices, and eliminates the nodes
inside the edges of a network. The *system* solves on the nodes that are kept, and applies the
conditions there. The *changes* bring both up to date if coefficients depend on the time.

Each function here calls the method of the same name of its first argument. If all parts are named
tuples of arrays, the whole loop is compiled. A part may also be any Python object, as the system of
a large grid is. The loop then runs as Python, and calls the other parts' compiled methods.
"""

from __future__ import annotations

from typing import Any

from graphpde.support.arrays import Array
from graphpde.support.compiled import generic

#: The mass matrices of a mesh.
CAPACITY, CAPACITY_TRANSPOSED, INERTIA, OBSERVED = range(4)
#: How far a change of coefficients reaches.
UNCHANGED, AT_VERTICES, EVERYWHERE = range(3)
#: The entries of a *run* of elements, which is short enough to stay in the cache: its first
#: element, their number, and the first and the stop of the tiles of a network that hold them.
FIRST, COUNT, FIRST_TILE, STOP_TILE = range(4)


@generic
def multiply(mesh: Any, mass: int, factor: float, x: Array, load: Array, is_added: bool) -> None:
    """Put a multiple of a mass matrix times x into `load`, or add it to that."""


@generic
def add_sources(mesh: Any, sources: Array, row: int, inputs: Array, load: Array) -> None:
    """Add the load of a row of `sources`, and that of a distributed control among the `inputs`.

    A table without rows is left out, and a single row serves all solves.
    """


@generic
def add_control_gradient(mesh: Any, adjoint: Array, gradient: Array) -> None:
    """Add the transpose of the distributed control's load, times an adjoint."""


@generic
def eliminate(mesh: Any, load: Array, kept: Array, is_transposed: bool) -> None:
    """Condense a load to the kept nodes. What `complete` needs is left in `load`."""


@generic
def complete(mesh: Any, kept: Array, vector: Array, is_transposed: bool) -> None:
    """Turn what `eliminate` left in `vector` into the solution with the values `kept`."""


@generic
def condense(mesh: Any, reaction: Any, values: Array) -> None:
    """Put the matrix on the kept nodes into `values`, with the slopes of a reaction unless None."""


@generic
def refactor(system: Any, mesh: Any, reactions: Any, tag: int, reach: int) -> bool:
    """Factor the matrix of a solve again, after a change of this `reach`.

    The `tag` names the matrix, or is −1. Return whether the matrix is regular.
    """
    raise NotImplementedError


@generic
def solve(system: Any, load: Array, inputs: Array, y: Array) -> None:
    """Solve on the kept nodes. The `inputs` are the controls, the fixed values and the inflows.

    Those that the row is too short for are 0.
    """


@generic
def solve_transposed(system: Any, load: Array, adjoint: Array, gradient: Array) -> None:
    """Solve with the transpose, and add the derivatives by the controls to `gradient`."""


@generic
def find_inflows(
    system: Any, y: Array, load: Array, inlets: Array, out: Array, is_transposed: bool
) -> None:
    """Put what flows in at some kept nodes into `out`, for a solution and the load that it had."""


@generic
def select(changes: Any, row: int, mesh: Any, system: Any) -> int:
    """Give the mesh and the system the coefficients of a solve, and return the change's reach."""
    raise NotImplementedError


@generic
def interpolate(points: Any, run: Array, y: Array, states: Array) -> None:
    """Put a vector's values at a run of the quadrature points into the start of `states`."""


@generic
def add_load(
    points: Any, run: Array, values: Array, slopes: Array, states: Array, sign: float, load: Array
) -> None:
    """Add `sign` times the integral of ``slopes states − values`` over a run, against the tests."""


@generic
def evaluate(law: Any, run: Array, derivative: int, time: float, states: Array, out: Array) -> None:
    """Put a reaction, or its first derivative, at the states of a run into `out`."""
