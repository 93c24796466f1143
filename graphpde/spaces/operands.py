"""A `Stepper` as plain arrays, for compiled loops."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.arrays import Array

#: The starts, indices and values of a sparse matrix, by rows.
Rows: TypeAlias = tuple[Array, Array, Array]

NO_ROWS = np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0)


class Operands(NamedTuple):
    """A stepper has the `tiles` of `lanes` and what belongs to them, or else the four matrices.

    Those lead from a vector to a load on the kept nodes. With tiles, the `inertia` is the storage.
    """

    shift: float
    tiles: Array = np.zeros((0, 4), np.int64)
    ends: Array = np.zeros((2, 0), np.uint32)  # of each lane, as kept nodes
    factors: Array = np.zeros((3, 0))
    overlap: float = 0.0
    inertial_mass: Array = np.zeros(0)
    mass: Array = np.zeros(0)
    observed_mass: Array = np.zeros(0)
    nodes: Array = np.zeros(0, np.uint32)  # without tiles, the kept node of each entry
    loads: Rows = NO_ROWS
    inertia: Rows = NO_ROWS
    adjoint_inertia: Rows = NO_ROWS
    observed: Rows = NO_ROWS


class Modes(NamedTuple):
    """Eliminated nodes without a source, as *channels* with a few coordinates z each.

    A solve leaves ``z = J start + (inputs @ y) e₀``, with a symmetric tridiagonal J for each
    channel, and the next one has the load ``outputs @ z₀``. The misfit weighs all of z as that load
    does z₀, times `observed`. Tile t has the rows ``tiles[t]`` to ``tiles[t + 1]`` of `diagonal`
    and `beside`, whose columns are its channels.
    """

    tiles: Array
    diagonal: Array
    beside: Array  # the entry of J that joins a row to the next
    observed: Array
    inputs: Rows
    outputs: Rows
