"""The optimal control of a system."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.support import archive
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, counted, listing
from graphpde.support.extras import optional
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, reads
from graphpde.systems.state import SystemState
from graphpde.topology.frames import label_index
from graphpde.topology.records import finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class SystemControl:
    """The controls that minimize a system's cost. Get them from `System.control`.

    Attributes
    ----------
    control : ndarray
        A row for each step, and a column for each of `controls`.
    controls : tuple
        The labels of the columns of `control`. Without groups, they are the parameters' names. With
        groups and one parameter, they are the groups. Otherwise they are pairs of both.
    bounds : tuple of ndarray
        The lower and the upper bounds, laid out like `control`.
    state : SystemState
        The state under these controls. Its ``system`` has them as its parameters.
    objective : float
    residual : float
        The error in the optimality conditions: the change that a scaled projected gradient step
        would make, relative to the size of the control.
    iterations : int
    """

    control: Array
    controls: tuple[Hashable, ...]
    bounds: tuple[Array, Array]
    state: SystemState
    objective: float
    residual: float
    iterations: int

    def to_pandas(self) -> Any:
        """Return the control as a table, indexed by the time at which each step begins.

        Returns
        -------
        pandas.DataFrame
        """
        pandas = optional("pandas", "a table")
        index = pandas.Index(self.state.times[:-1], name="time")
        return pandas.DataFrame(
            self.control, index, label_index(self.controls, "control"), copy=True
        )

    def plot(self, ax: Axes | PathLike | None = None, species: Any = None) -> Axes:
        """Draw the totals of the state over time. See `SystemState.plot`.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"totals.png"``, or by default a new figure.
        species : str or list of str, optional
            The species to draw; by default all.

        Returns
        -------
        Axes
        """
        return self.state.plot(ax, species)

    def plot_controls(self, ax: Axes | PathLike | None = None, controls: Any = None) -> Axes:
        """Draw the controls over time.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"controls.png"``, or by default a new figure.
        controls : list, optional
            Some of `controls`; by default all.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_controls

        places = {label: place for place, label in enumerate(self.controls)}
        names = list(self.controls if controls is None else controls)
        if unknown := [name for name in names if name not in places]:
            raise ProblemError(
                f"controls names {listing(unknown)}, which are not among result.controls"
            )
        values, low, high = (
            x[:, [places[name] for name in names]] for x in (self.control, *self.bounds)
        )
        parameters = self.state.system.parameters
        names = [
            f"{x[0]}, {x[1]}" if isinstance(x, tuple) and len(x) == 2 and x[0] in parameters else x
            for x in names
        ]
        return draw_controls(self.state.times, values, low, high, names, ax)

    def save(self, path: PathLike) -> None:
        """Save the result with its state, system and graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact. If the name ends
            like a picture's, as with ``.png``, the picture of `plot` is saved instead.
        """
        if is_picture(path):
            self.plot(path)
            return
        archive.write(path, "system control", self.state._contents() | {"parts": self._parts()})

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("system control", state=self.state, parts=self._parts())

    def __repr__(self) -> str:
        steps, count = self.control.shape
        return (
            f"<SystemControl: objective {self.objective:.9g}, {counted(count, 'control')} x "
            f"{counted(steps, 'step')} in [{self.control.min():.4g}, {self.control.max():.4g}], "
            f"residual {self.residual:.0e}>"
        )

    def _parts(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "state"}


@reads("system control")
def read_control(state: SystemState, parts: Mapping[str, Any]) -> SystemControl:
    """Rebuild a result from its state and the rest of its record."""
    shape = len(state.times) - 1, len(parts["controls"])
    low, high = (np.broadcast_to(x, shape) for x in parts["bounds"])
    figures = float(parts["objective"]), float(parts["residual"]), int(parts["iterations"])
    return SystemControl(
        finite(parts["control"], shape, "controls"),
        tuple(parts["controls"]),
        (low, high),
        state,
        *figures,
    )
