"""A price on the state: ∫ state_cost y over the boundary, as in Hinze and Matthes (2009)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.base import StateEquation
from graphpde.objectives.term import KeywordTerm, Quadratic
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.time import Series, TimeGrid
from graphpde.spaces.patches.boundary import boundary_loads
from graphpde.spaces.patches.patch import Border
from graphpde.topology import Topology


class StateCost(KeywordTerm):
    keywords = ("state_cost",)

    def __init__(self, equation: StateEquation, data: Any) -> None:
        super().__init__(equation)
        border = Border.whole(equation.space)
        self.prices = np.array(boundary_loads(border, data, "state_cost", equation.time))

    def form(self) -> Quadratic:
        priced = np.flatnonzero(self.prices.any(axis=0))
        linear = (self.equation.step_weights * self.prices[:, priced]).ravel()
        flat = sparse.csr_array((len(linear), len(linear)))
        return Quadratic(self.equation.sampling(priced), 0.0, flat, linear)

    def record(self) -> dict[str, Any]:
        return {"prices": self.prices}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if record.get("prices") is None:
            return {}
        return {"state_cost": Series.of([Sampled(row) for row in record["prices"]], time)}
