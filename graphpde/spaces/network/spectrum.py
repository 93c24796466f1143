"""The spectrum of the continuous problem, for data that is constant on each edge.

A mode is a sine or an exponential on each edge, which a polynomial of modest degree matches to
rounding. So the method of Rayleigh and Ritz finds all modes alike, also repeated ones and those
that vanish at every vertex. The count of Wittrick and Williams (1971), from the closed forms, then
proves that none is missing.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from graphpde.linalg.direct.factorization import Cholesky
from graphpde.linalg.eigenvalues import lowest_eigenpairs
from graphpde.linalg.laplacian import Laplacian
from graphpde.spaces.base import Function, Space
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, frozen, offsets, ragged, with_positive_peak
from graphpde.support.errors import ConvergenceError, ProblemError
from graphpde.support.memory import require_memory

_ERROR = 1e-10  # of a mode; that of its eigenvalue is the square
_DENSE = 400  # vertices
_MOST_DEGREE = 100_000


class Polynomials(Function):
    """A function that is a Legendre series on each edge, whose `coefficients` begin at `starts`."""

    gauss_points = 10

    def __init__(self, space: Space, vertices: Array, coefficients: Array, starts: Array) -> None:
        self.space = space
        self._vertices = frozen(vertices)
        self.coefficients = coefficients
        self.starts = starts

    @property
    def values(self) -> Array:
        return self._vertices

    def at_vertices(self) -> Array:
        return self._vertices

    def evaluate(self, edge: Array, s: Array) -> Array:
        return self._series(edge, s)[0]

    def slope(self, edge: Array, s: Array) -> Array:
        return self._series(edge, s)[1] * 2 / self.space.topology.lengths[edge]

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        """Return breaks graded like the polynomials' zeros, making Gauss's rule about exact."""
        pieces = np.diff(self.starts)[edges] // 2 + 1
        pieces = np.where(pieces > 5, pieces, 1)
        edge, j = ragged(pieces + 1)
        s = self.space.topology.lengths[edges][edge] * np.sin(np.pi / 2 * j / pieces[edge]) ** 2
        return edge + edges.start, s

    def _series(self, edge: Array, s: Array) -> tuple[Array, Array]:
        """Return the series at some places, and its derivative by the coordinate on (−1, 1)."""
        x = 2 * s / self.space.topology.lengths[edge] - 1
        first = self.starts[edge]
        counts = self.starts[edge + 1] - first
        total, slope, before, derivative = np.zeros((4, len(x)))
        now = np.ones(len(x))
        for n in range(counts.max(initial=0)):
            weight = self.coefficients[first + np.minimum(n, counts - 1)] * (n < counts)
            total += weight * now
            slope += weight * derivative
            derivative = (n + 1) * now + x * derivative
            before, now = now, ((2 * n + 1) * x * now - n * before) / (n + 1)
        return total, slope


class Spectrum:
    """The eigenvalue problem on a network without a mesh. Vertices not `free` are held at 0."""

    def __init__(self, space: Space, terms: Terms, robin: Array, free: Array) -> None:
        self._space = space
        self._terms = terms
        self._robin = robin
        self._free = free
        self._storage = np.zeros(len(robin)) if terms.storage is None else terms.storage

    def lowest(self, count: int) -> tuple[Array, list[Function], Array]:
        """Return the `count` lowest eigenvalues, their modes, and each mode's vertex inflows."""
        terms = self._terms
        lengths = self._space.topology.lengths
        capacity = terms.capacities
        if not capacity.any() and count > (most := np.count_nonzero(self._storage[self._free])):
            raise ProblemError(
                f"without a capacity there are only {most} modes, one for each free vertex with "
                "storage; ask for fewer"
            )
        # Weyl's law tells how high the eigenvalues reach, and how far below them to put the shift.
        passage = float(lengths @ np.sqrt(capacity / terms.diffusion))
        height = (np.pi * count / passage) ** 2 if passage else self._stiffest()
        gap = height / 4 if passage else 1e-3 * height
        floor = float((terms.potential[capacity > 0] / capacity[capacity > 0]).min(initial=np.inf))
        floor = min(floor, 0.0) if self._storage.any() else floor
        for _ in range(60):
            if not self.count_below(floor - gap / 2):
                break
            gap *= 4
        else:
            raise ProblemError(
                "the spectrum has no lower end, since a negative potential or robin coefficient "
                "acts where there is no capacity; give a small positive capacity"
            )
        degrees = self._degrees(floor - gap, floor + 1.3 * height)
        while True:
            values, modes, inflows = self._ritz(degrees, floor - gap, count)
            needed = self._degrees(values[0], values[-1])
            if (needed <= degrees).all():
                self._prove(values, gap)
                return values, modes, inflows
            degrees = np.maximum(degrees, np.minimum(needed, 2 * degrees))

    def count_below(self, value: float) -> int:
        """Count the eigenvalues below `value`, by the method of Wittrick and Williams.

        The count is that of the edges with both ends held at 0, plus the number of negative
        eigenvalues of the matrix on the vertices.
        """
        terms = self._terms
        topology = self._space.topology
        square = self._phase_squared(value)
        x = np.maximum(np.sqrt(abs(square)), 1e-150)
        links = np.where(square > 0, x / np.sin(x), 2 * x * np.exp(-x) / -np.expm1(-2 * x))
        shunts = x * np.where(square > 0, -np.tan(x / 2), np.tanh(x / 2))
        scale = terms.diffusion / topology.lengths
        at_ends = np.bincount(np.r_[topology.tails, topology.heads], np.tile(scale * shunts, 2))
        diagonal = at_ends + self._robin - value * self._storage
        whole = Laplacian(topology.tails, topology.heads, scale * links, diagonal)
        matrix = whole.restricted(self._free).matrix
        held = int((np.floor(x / np.pi) * (square > 0)).sum())
        if len(self._free) > _DENSE:
            return held + int((Cholesky(matrix).pivots() < 0).sum())
        scales = 1 / np.sqrt(abs(matrix).sum(axis=1) + 1e-300)
        return held + int((linalg.eigvalsh(scales[:, None] * matrix.toarray() * scales) < 0).sum())

    def _phase_squared(self, value: float) -> Array:
        """Return (wave number × length)² of each edge, which is negative where a mode decays."""
        terms = self._terms
        excess = value * terms.capacities - terms.potential
        return excess * self._space.topology.lengths**2 / terms.diffusion

    def _stiffest(self) -> float:
        conductances = self._terms.diffusion / self._space.topology.lengths
        return float(np.median(conductances) / np.median(self._storage[self._storage > 0]))

    def _degrees(self, low: float, high: float) -> Array:
        """Return the degree that each edge needs for eigenvalues from `low` to `high`.

        The Legendre coefficient n of exp(κ x) or cos(κ x) is at most about κⁿ / (2n − 1)!!.
        """
        waves = np.sqrt(np.maximum(self._phase_squared(high), 0)) / 2
        decays = np.sqrt(np.maximum(-self._phase_squared(low), 0)) / 2
        halves = np.maximum(np.maximum(waves, decays), 1e-300)
        n = np.arange(2, 41)
        limits = (_ERROR * np.cumprod(2.0 * n - 1)) ** (1 / n)
        small = 1 + np.searchsorted(limits, halves)
        large = np.maximum(waves + 9 * np.cbrt(waves) + 6, np.sqrt(50 * decays) + 8)
        degrees = np.where(halves < limits[-1], small, np.ceil(large))
        if degrees.max() > _MOST_DEGREE:
            raise ProblemError(
                "the modes vary too fast along an edge; ask for fewer, or cut it with G.split"
            )
        return degrees.astype(int)

    def _ritz(
        self, degrees: Array, shift: float, count: int
    ) -> tuple[Array, list[Function], Array]:
        """Return eigenvalues, modes and inflows by Rayleigh-Ritz with these `degrees`.

        The unknowns are the vertices, and then integrated Legendre polynomials on the edges.
        """
        terms = self._terms
        topology = self._space.topology
        vertices = topology.n_vertices
        heavy = terms.capacities > 0
        if (lacking := count - (degrees - 1)[heavy].sum()) > 0 and heavy.any():
            degrees = degrees + heavy * -(-lacking // heavy.sum())
        starts = offsets(degrees + 1)
        edge, order = ragged(degrees + 1)
        bubbles = np.flatnonzero(order > 1)
        size = vertices + len(bubbles)
        require_memory(8 * size * (4 * count + 40), f"finding {count} modes", "ask for fewer")

        own = vertices + np.arange(len(bubbles))
        scale = (4 * order[bubbles] - 2) ** -0.5
        half = np.full(topology.n_edges, 0.5)
        first = starts[:-1]
        rows = np.r_[first, first, first + 1, first + 1, bubbles, bubbles - 2]
        columns = np.r_[*[topology.tails, topology.heads] * 2, own, own]
        entries = np.r_[half, half, -half, half, scale, -scale]
        series = sparse.csr_array((entries, (rows, columns)), (starts[-1], size))

        def mass(weight: Array, at_vertices: Array) -> sparse.csr_array:
            squares = sparse.diags_array((weight * topology.lengths)[edge] / (2 * order + 1))
            lumps = sparse.diags_array(np.pad(at_vertices, (0, len(bubbles))))
            return sparse.csr_array(series.T @ squares @ series + lumps)

        conductances = terms.diffusion / topology.lengths
        bending = np.r_[np.zeros(vertices), 2 * conductances[edge[bubbles]]]
        stiffness = Laplacian(topology.tails, topology.heads, conductances, bending)
        losses = mass(terms.potential, self._robin)
        inertia = mass(terms.capacities, self._storage)
        free = np.r_[self._free, own]
        block = stiffness.restricted(free)
        lost, kept = (x[free][:, free] for x in (losses, inertia))
        inverse = Cholesky(block.matrix + lost - shift * kept)
        values, vectors = lowest_eigenpairs(lambda x: block @ x + lost @ x, kept, inverse, count)

        modes: list[Function] = []
        inflows = np.empty((count, vertices))
        for value, vector, inflow in zip(values, vectors.T, inflows, strict=True):
            y = np.zeros(size)
            y[free] = with_positive_peak(vector)
            residual = stiffness @ y + losses @ y - value * (inertia @ y)
            inflow[:] = residual[:vertices] - self._robin * y[:vertices]
            modes.append(Polynomials(self._space, y[:vertices], series @ y, starts))
        return values, modes, inflows

    def _prove(self, values: Array, scale: float) -> None:
        """Raise unless the count of eigenvalues just below the last matches those found.

        Next to a pole the count may be wrong, so it is repeated further below.
        """
        last = values[-1]
        is_below = values < last - 1e-8 * (abs(last) + scale)
        gap = last - values[is_below][-1] if is_below.any() else abs(last) + scale
        counts = (self.count_below(last - share * gap) for share in (1e-4, 1e-2, 0.37))
        if is_below.sum() not in counts:
            raise ConvergenceError(
                "the count of the eigenvalues does not match those that were found, as happens if "
                "lengths or coefficients span too many orders of magnitude; give a number of "
                "intervals"
            )
