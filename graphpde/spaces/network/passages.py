"""Closed forms for a stretch of pipe with a constant flow q, diffusion a ≥ 0 and potential c ≥ 0.

Its test functions ψ₀ and ψ₁ solve the adjoint equation −a ψ'' − q ψ' + c ψ = 0, with the end values
(1, 0) and (0, 1). Tested with them, the equation involves the state only at the ends, so those
values are exact, whatever layers lie between (Hemker, 1977; Roos, Stynes and Tobiska, Robust
Numerical Methods for Singularly Perturbed Differential Equations, section I.2.2).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.linalg.exponentials import over_simplex
from graphpde.support.arrays import Array

_THINNEST = 1e-30  # the thinnest boundary layer, relative to the length


class Passage:
    """Stretches of pipe with constant flow, diffusion and potential, in closed form.

    The arrays have a row for the tail and one for the head.
    """

    def __init__(self, length: Array, flow: Array, diffusion: Array, potential: Array) -> None:
        speed = abs(flow)
        least = _THINNEST * length * (speed + potential * length)
        diffusion = np.maximum(diffusion, np.where(least > 0, least, _THINNEST * length))
        both = speed + np.sqrt(speed**2 + 4 * diffusion * potential)
        downstream = 2 * potential * length / np.where(both > 0, both, 1.0)
        upstream = both * length / (2 * diffusion)
        self.length = length
        #: The rate at which each test function falls off from its own end, per length.
        self.rates = np.where(flow < 0, [downstream, upstream], [upstream, downstream])
        self._total = np.broadcast_to(upstream + downstream, self.rates.shape)
        self._scale = over_simplex(self._total)
        #: The flux into the passage at each end is links (y there − y at the other end) +
        #: potential reaches (y there) − ∫ source ψ, beside the flow's own share.
        self.links = diffusion / length * np.exp(-self.rates) / self._scale

    @cached_property
    def reaches(self) -> Array:
        """The integral ∫ ψ of each end's test function: its decay length, if that is short."""
        return self.length * over_simplex(self.rates, self._total) / self._scale

    @cached_property
    def overlaps(self) -> Array:
        """The integral of each ψ times the linear function that is 1 at the other end."""
        return self.length * over_simplex(self.rates, self.rates, self._total) / self._scale
