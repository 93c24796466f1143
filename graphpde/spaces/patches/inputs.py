"""Controls that are the amounts of a few given fields."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import on_patch
from graphpde.spaces.patches.patch import Patch
from graphpde.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Inputs(Patch):
    """A patch for a control that is a combination of given fields.

    `fields` has a row of values at the nodes of `base` for each of `names`. If any field jumps,
    `by_corner` has all fields at the corners of all elements. The `nodes` of this patch are just
    the indices of the fields, and each has the weight 1.
    """

    base: Patch
    names: tuple[Hashable, ...]
    fields: Array
    by_corner: Array | None = None

    @cached_property
    def nodes(self) -> Array:
        return np.arange(len(self.names))

    @property
    def dimension(self) -> int:
        return 0

    @property
    def place(self) -> Patch:
        return self.base

    @cached_property
    def mass(self) -> Operator:
        return Assembled(sparse.eye_array(len(self.names), format="csr"), 1)

    def sobolev(self, potential: float = 1.0) -> Operator:
        return Assembled(potential * self.mass.matrix, 1)

    def combined(self, amounts: Array) -> Function:
        """Return the source that these amounts of the fields make up."""
        values = amounts @ self.fields
        if self.by_corner is None or not self.space.jumps:
            return on_patch(self.base, values)
        return self.space.meshed.function_of(np.tensordot(amounts, self.by_corner, 1))

    def labels(self, chosen: Array | slice = slice(None)) -> tuple[Hashable, ...]:
        return tuple(self.names[i] for i in self.nodes[chosen])
