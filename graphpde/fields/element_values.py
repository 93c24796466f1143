"""An array with a value for each edge or cell, which remembers its graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.spaces import space_on
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.support.files import PathLike
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ElementValues(PerElement):
    """An array in the order of ``G.edges``, or of the cells, that can be drawn."""

    _topology: Topology | None = None
    _name = "value"

    @classmethod
    def of(cls, values: Array, topology: Topology, name: str) -> ElementValues:
        result = np.array(values, float).view(cls)
        result._topology = topology
        result._name = name
        return result

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:  # type: ignore[override]
        if self._topology is None or array.shape != self.shape or array.dtype.kind != "f":
            return np.asarray(array)[()]
        return self.of(array, self._topology, "")

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def plot(self, ax: Axes | PathLike | None = None, **style: Any) -> Axes:
        """Draw the values.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        **style
            As in `Field.plot`.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_function

        if (topology := self._topology) is None:
            raise ProblemError("this copy has lost its graph; draw it with G.field(values).plot()")
        space = space_on(topology, None if topology.cells else 1)
        function = space.meshed.function_of(space.at_nodes(self.view(PerElement), self._name))
        return draw_function(function, ax, **{"label": self._name, **style})
