"""The coefficients of an equation and its misfit, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

from graphpde.arrays import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """Data as a space sampled it. An array with one value per edge is constant along each.

    `advection` is sampled at the nodes on a network, and has a row for each cell elsewhere. Where
    the diffusion is a matrix, that is `anisotropy`, and `diffusion` is its least eigenvalue.
    """

    diffusion: Array
    potential: Array
    source: Array
    target: Array
    observe: Array
    advection: Array | None = None
    anisotropy: Array | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that are there, by name."""
        return {name: data for name, data in vars(self).items() if data is not None}

    def shifted(self, amount: float) -> Terms:
        """The terms with so much more potential."""
        return replace(self, potential=self.potential + amount)
