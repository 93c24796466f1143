"""Fixed points of one linear map, by a Krylov method that keeps its space from solve to solve."""

from __future__ import annotations

import numpy as np

from graphpde.linalg.direct.factorization import SingularError
from graphpde.support.arrays import Array, LinearMap

_TOLERANCE = 1e-13
_SINGULAR = 1e-11


class FixedPoints:
    """A solver of x = Φ x + b by generalized conjugate residuals.

    The method is that of Eisenstat, Elman and Schultz (1983).

    The unknown of the iteration is x − b. It lies in the range of Φ, which after a period of
    diffusion or flow has few dimensions, so later solves mostly need no new direction. Norms are
    taken after dividing each entry by its unit in `units`.
    """

    def __init__(self, apply: LinearMap, units: Array, most: int) -> None:
        size = len(units)
        self._apply = lambda x: apply(x * units) / units
        self._units = units
        self._most = min(most, size)
        self._directions = np.empty((0, size))
        self._images = np.empty((0, size))  # the orthonormal images of the directions under I − Φ

    def __call__(self, rhs: Array) -> Array | None:
        """Return the fixed point for b = `rhs`, or None if the directions run out.

        Raise `SingularError` if Φ has the eigenvalue 1.
        """
        if not rhs.any():
            return rhs
        x = rhs / self._units
        residual = self._apply(x)
        newest = None
        while True:
            weights = self._images @ residual
            x += weights @ self._directions
            residual = residual - weights @ self._images
            size = np.linalg.norm(residual)
            if size <= _TOLERANCE * np.linalg.norm(x):
                return x * self._units
            if len(self._images) == self._most:
                return None
            # A residual that has not moved gives no new direction, so use the last image instead.
            is_stuck = newest is not None and abs(weights[-1]) < 1e-2 * size
            newest = self._extend(self._images[-1] if is_stuck else residual)

    def _extend(self, direction: Array) -> Array:
        """Add a search direction, and return its orthonormalized image under I − Φ."""
        direction = direction / np.linalg.norm(direction)
        image = direction - self._apply(direction)
        for _ in range(2):
            overlaps = self._images @ image
            image = image - overlaps @ self._images
            direction = direction - overlaps @ self._directions
        size = np.linalg.norm(image)
        if not size > _SINGULAR * np.linalg.norm(direction):
            raise SingularError
        self._directions = np.vstack([self._directions, direction / size])
        self._images = np.vstack([self._images, image / size])
        return self._images[-1]
