"""CG, MINRES and GMRES, as generators, and the one loop that stops them.

Each starts from zero and yields once per iteration, with the residual in the method's own norm
relative to that of the right-hand side. It ends by itself only when the Krylov space is exhausted.
SciPy's versions are not used because their stopping tests cannot be replaced, and that of its
MINRES accepts large residuals on saddle-point systems.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from graphpde.support.arrays import Array, LinearMap


class Iterate(NamedTuple):
    """The state of a Krylov iteration. `solution` is valid only until the next iterate is drawn."""

    residual: float
    solution: Callable[[], Array]


class Solution(NamedTuple):
    x: Array
    iterations: int
    converged: bool
    residual: float = 0.0


def solve(
    iterates: Iterator[Iterate],
    size: int,
    tolerance: float,
    limit: float,
    watch: Callable[[float], None] | None = None,
) -> Solution:
    """Draw iterates until their residual is at most `tolerance`, or they end, or `limit` are drawn.

    A second call with the same `iterates` continues the iteration. `watch` gets each residual.
    """
    last = Iterate(1.0, partial(np.zeros, size))
    count = 0
    for count, last in enumerate(iterates, 1):
        if watch:
            watch(last.residual)
        if last.residual <= tolerance or count >= limit:
            return Solution(last.solution(), count, last.residual <= tolerance, last.residual)
    return Solution(last.solution(), count, True, last.residual)


def identity(vector: Array) -> Array:
    """Return the vector unchanged, as the preconditioner that does nothing."""
    return vector


def _squared_norm(residual: Array, preconditioned: Array) -> float:
    """Return the squared norm of a residual in the metric of the preconditioner.

    Rounding can make a tiny value negative. It is then returned as 0, which ends the iteration.
    """
    return max(float(residual @ preconditioned), 0.0)


def cg(
    apply: LinearMap,
    rhs: Array,
    precondition: LinearMap = identity,
    enough: Callable[[Array, Array], bool] | None = None,
) -> Iterator[Iterate]:
    """Yield the iterates of preconditioned conjugate gradients.

    Once ``enough(residual, preconditioned residual)`` is true, the residual is reported as 0 and
    the iteration ends.
    """
    x = np.zeros_like(rhs)
    r = rhs.copy()
    direction = precondition(r).copy()
    first = energy = _squared_norm(r, direction)
    while energy > 0:
        image = apply(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            return
        x += (energy / curvature) * direction
        r -= (energy / curvature) * image
        z = precondition(r)
        previous = energy
        energy = _squared_norm(r, z)
        if enough and enough(r, z):
            yield Iterate(0.0, x.copy)
            return
        yield Iterate(math.sqrt(energy / first), x.copy)
        direction *= energy / previous
        direction += z


def minres(apply: LinearMap, rhs: Array, precondition: LinearMap = identity) -> Iterator[Iterate]:
    """Yield the iterates of MINRES, with residuals in the norm of the preconditioner's inverse."""
    x, v_old, w_old, w = (np.zeros_like(rhs) for _ in range(4))
    v = rhs
    z = precondition(rhs)
    first = remaining = norm = math.sqrt(_squared_norm(v, z))
    cos_old = cos = 1.0
    sin_old = sin = 0.0
    while norm > 0:
        v = v / norm
        z = z / norm
        v_new = apply(z) - norm * v_old
        diagonal = float(v_new @ z)
        v_new -= diagonal * v
        z_new = precondition(v_new)
        norm_new = math.sqrt(_squared_norm(v_new, z_new))

        # Rotate the new column of the Lanczos matrix into triangular form.
        lead = cos * diagonal - cos_old * sin * norm
        pivot = math.hypot(lead, norm_new)
        if pivot == 0:
            return
        above = sin * diagonal + cos_old * cos * norm
        w_old, w = w, (z - sin_old * norm * w_old - above * w) / pivot
        cos_old = cos
        sin_old = sin
        cos = lead / pivot
        sin = norm_new / pivot
        x += cos * remaining * w
        remaining *= -sin
        yield Iterate(abs(remaining) / first, x.copy)
        v_old = v
        v = v_new
        z = z_new
        norm = norm_new


def gmres(
    apply: LinearMap, rhs: Array, precondition: LinearMap = identity, restart: int = 100
) -> Iterator[Iterate]:
    """Yield the iterates of restarted GMRES, with residuals preconditioned from the left."""
    x = np.zeros_like(rhs)
    r = precondition(rhs)
    first = norm = float(np.linalg.norm(r))
    restart = min(restart, len(rhs))
    basis = np.empty((restart + 1, len(rhs)))
    while norm > 0:
        basis[0] = r / norm
        triangle = np.zeros((restart, restart))
        rotated = np.eye(restart + 1)
        for j in range(restart):
            w = np.array(precondition(apply(basis[j])))
            column = np.zeros(j + 1)
            for _ in range(2):  # Gram-Schmidt twice is as good as Householder
                overlap = basis[: j + 1] @ w
                w -= overlap @ basis[: j + 1]
                column += overlap
            rest = float(np.linalg.norm(w))
            column = rotated[: j + 1, : j + 1] @ column
            pivot = math.hypot(column[j], rest)
            if not pivot > 0:
                return
            cos = column[j] / pivot
            sin = rest / pivot
            column[j] = pivot
            rotated[j : j + 2] = np.array([[cos, sin], [-sin, cos]]) @ rotated[j : j + 2]
            triangle[: j + 1, j] = column
            solution = partial(
                _combine, x, basis[: j + 1], triangle[: j + 1, : j + 1], norm * rotated[: j + 1, 0]
            )
            yield Iterate(norm * abs(rotated[j + 1, 0]) / first, solution)
            if rest == 0:
                return
            basis[j + 1] = w / rest
        x = solution()
        r = precondition(rhs - apply(x))
        norm = float(np.linalg.norm(r))


def _combine(start: Array, basis: Array, triangle: Array, rhs: Array) -> Array:
    return start + solve_triangular(triangle, rhs) @ basis
