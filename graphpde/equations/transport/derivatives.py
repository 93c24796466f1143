"""The derivatives of a misfit by the rates of decay and the sources of a plug flow.

The misfit changes by the adjoint times the change of each row. A piece of water depends on the data
of its own pipe alone, so one central difference, in which all pipes move at once, gives them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphpde.equations.transport.routing import ENTRY, EXIT
from graphpde.equations.transport.system import PlugFlowSystem
from graphpde.equations.transport.weights import gains, survivals
from graphpde.spaces.parcels.pipes import Reactions
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError

_STEP = 1e-5  # in an exponent; it balances truncation and rounding


@dataclass(frozen=True, eq=False)
class PlugFlowDerivatives:
    """The derivatives at a solution `state` of the system, whose transpose has `adjoint`."""

    system: PlugFlowSystem
    state: Array
    adjoint: Array

    def derivative(self, name: str, relative: bool = False) -> Array:
        """Return each edge's derivative by its potential or source, or by their logarithm."""
        require_rate(name)
        system = self.system
        rates, sources = system.reactions[:2]
        size = rates.shape[1]
        has_water = system.per_capacity > 0
        if name == "source":
            step = np.full(size, abs(sources).max() or 1.0)
            change = sources if relative else step * has_water
            ahead, behind = (self._totals(rates, sources + x * change) for x in (1, -1))
            return (ahead - behind) / 2 * (1 if relative else system.per_capacity / step)
        step = np.full(size, _STEP) if relative else _STEP / self._longest_stays()
        change = step * (rates if relative else has_water)
        ahead, behind = (self._totals(rates + x * change, sources) for x in (1, -1))
        return (ahead - behind) / (2 * step) * (1 if relative else system.per_capacity)

    def by_robin(self) -> Array:
        """Return the derivative by the logarithm of ``robin`` at each vertex."""
        system = self.system
        routing, leaks = system.routing, system.leaks
        result = np.zeros(system.data.space.n_nodes)
        dilution, places = system.dilution(leaks), routing.places(leaks)
        shares = system.at("robin", leaks) / np.where(dilution != 0, dilution, 1.0)
        result[leaks] = -(shares * self.adjoint[places] * self.state[places]).sum(axis=0)
        change = (system.tank_weights(1 + _STEP) - system.tank_weights(1 - _STEP)) / (2 * _STEP)
        adjoints, states = (x[system.tank_pieces] for x in self._by_piece)
        result[routing.tanks] = (adjoints * change * states).sum(axis=(0, 2))
        return result

    @cached_property
    def _by_piece(self) -> tuple[Array, Array]:
        """The adjoint of each piece's row, and the state at its source."""
        routing = self.system.routing
        adjoints = self.adjoint[routing.rows.unknowns].repeat(np.diff(routing.rows.starts))
        return self.system.scaled(adjoints), self.state[routing.pieces.sources]

    def _totals(self, rates: Array, sources: Array) -> Array:
        """Return for each edge the adjoint times what its pieces bring, under other reactions."""
        routing = self.system.routing
        reactions = Reactions.of(rates, sources)
        adjoints, states = self._by_piece
        brought = survivals(routing, reactions) * states
        if (more := gains(routing, reactions, self.system.initial(reactions))) is not None:
            brought += more
        return np.bincount(routing.pieces.edges + 1, adjoints * brought, rates.shape[1] + 1)[1:]

    def _longest_stays(self) -> Array:
        """Return about the most steps that water spends in each pipe."""
        _, edges, table = self.system.routing.pieces
        longest = np.full(len(self.system.per_capacity) + 1, 1e-3)
        np.maximum.at(longest, edges + 1, abs(table[:, EXIT] - table[:, ENTRY]))
        return longest[1:]


def require_rate(name: str) -> None:
    """Refuse a coefficient that would change the routes of the water."""
    if name not in ("potential", "source", "robin"):
        raise ProblemError(
            f"with intervals='exact' and time=, there is no derivative by the {name}, but only by "
            "the rates of decay and the source; give a number of intervals"
        )
