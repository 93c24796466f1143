"""Time-dependent functions on a graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.fields.export import Film, Layers
from graphpde.fields.field import Field
from graphpde.fields.fluxes import Carriers
from graphpde.fields.places import sampler
from graphpde.spaces import Space
from graphpde.spaces.base import Timed
from graphpde.spaces.data.time import moment
from graphpde.spaces.data.types import Region
from graphpde.support.arrays import Array, frozen, is_number
from graphpde.support.errors import ProblemError, counted
from graphpde.support.extras import optional
from graphpde.support.files import PathLike
from graphpde.topology.frames import label_index

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class _Rows(Sequence[Field]):
    """A sequence of fields, each built from its row of `values` when it is accessed."""

    space: Space
    values: Array
    inlets: Array
    flux: Array
    carriers: Sequence[Carriers | None]  # for each row, or one for all

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            carriers = self.carriers[index] if len(self.carriers) > 1 else self.carriers
            return replace(
                self, values=self.values[index], flux=self.flux[index], carriers=carriers
            )
        flux = partial(np.bincount, self.inlets, self.flux[index], self.space.topology.n_vertices)
        carriers = self.carriers[index % len(self.carriers)]
        return Field(
            self.space.meshed.function(self.values[index]), lambda: flux().astype(float), carriers
        )


class TimeField(Field, Timed):
    """A time-dependent function on a graph. ``y[k]`` is the `Field` at the time ``y.times[k]``.

    It has the methods of `Field`. The numbers that they return have an extra first axis, for the
    time.

    Examples
    --------
    >>> import graphpde as gp
    >>> y = gp.datasets.star(3).solve(source=1.0, time=gp.TimeGrid(1, 4))
    >>> y.integral()
    array([0.  , 0.75, 1.5 , 2.25, 3.  ])
    >>> y[-1].at_vertices(), y.at_time(0.1).at_vertices()
    (array([1., 1., 1., 1.]), array([0.1, 0.1, 0.1, 0.1]))
    """

    _velocity: Callable[[], Array] | None = None
    _energy: Callable[[], Array] | None = None

    def __init__(self, times: Array, frames: Sequence[Field], values: Array | None = None) -> None:
        self.times = frozen(times)
        self.frames = frames
        self._values = values
        self.space = frames[0].space
        self._topology = frames[0].space.topology

    @classmethod
    def from_values(
        cls,
        space: Space,
        times: Array,
        values: Array,
        inlets: Array,
        flux: Array,
        carriers: Sequence[Carriers | None] = (None,),
    ) -> TimeField:
        """Return the field with a row of `values` for each time, and a `flux` only at `inlets`."""
        return cls(times, _Rows(space, frozen(values), inlets, flux, carriers), values)

    @property
    def values(self) -> Array:
        if self._values is None:
            self._values = frozen(np.array([frame.values for frame in self]))
        return self._values

    @property
    def velocity(self) -> TimeField:
        """The velocity ∂y/∂t of a wave, as the time-stepping scheme computed it."""
        if self._velocity is None:
            raise AttributeError(
                "only the whole solution of an equation with inertia= has a velocity"
            )
        return TimeField(
            self.times, [Field(self.space.meshed.function(row)) for row in self._velocity()]
        )

    @property
    def energy(self) -> Array:
        """A wave's kinetic plus potential energy at each time, with point masses and springs."""
        if self._energy is None:
            raise AttributeError(
                "only the whole solution of an equation with inertia= has an energy"
            )
        return self._energy()

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[Field]:
        return iter(self.frames)

    def __getitem__(self, index: Any) -> Field:
        if not isinstance(index, slice):
            if not isinstance(index, int | np.integer):
                raise TypeError(
                    f"y[k] takes the number of a step, not {index!r}; see y.at_time(t) and "
                    "y.at_vertices(labels)"
                )
            if not -len(self) <= index < len(self):
                raise IndexError(f"there is no step {index}; the field has {len(self)} times")
            return self.frames[int(index)]
        if not self.frames[index] or (index.step or 1) < 0:
            raise IndexError("a slice of a field must run forwards, and hold at least one time")
        return type(self)(self.times[index], self.frames[index])

    def at_time(self, time: float) -> Field:
        """Return the field at a time, interpolated linearly between the frames.

        Parameters
        ----------
        time : float
            A time from 0 to the end.

        Returns
        -------
        Field
        """
        times = self.times
        slack = 1e-12 * times[-1]
        if not is_number(time):
            raise ProblemError(f"the time must be one number, not {time!r:.60}")
        if not times[0] - slack <= time <= times[-1] + slack:
            raise ProblemError(
                f"the field runs from t={times[0]:g} to {times[-1]:g}, not to {time}"
            )
        nearest = int(np.abs(times - time).argmin())
        if abs(times[nearest] - time) <= slack:
            return self.frames[nearest]
        k = int(np.searchsorted(times, time))
        part = (time - times[k - 1]) / (times[k] - times[k - 1])
        return self.frames[k - 1] * (1 - part) + self.frames[k] * part

    def at_vertices(self, vertices: Region | None = None) -> Array:
        chosen = self._select(vertices)
        return np.array([frame.at_vertices()[chosen] for frame in self])

    def at(self, edge: Any, s: Any = None) -> Any:
        sample = sampler(self._topology, edge, s)
        return np.array([sample(frame.function) for frame in self])

    def norm(self, kind: str = "L2", over_time: bool = False) -> Any:
        """Return the norm at each time, or the norm over space and time.

        Parameters
        ----------
        kind : {"L2", "H1"}
            The norm.
        over_time : bool
            Whether to integrate over time too. The result is then (τ Σ norm²)^½, where τ is the
            length of a step and the sum leaves out the first time.

        Returns
        -------
        ndarray or float
        """
        norms = np.array([frame.norm(kind) for frame in self])
        return float(np.sqrt(np.diff(self.times) @ norms[1:] ** 2)) if over_time else norms

    def integral(self) -> Any:
        return np.array([frame.integral() for frame in self])

    def flux(self, vertices: Region | None = None, **equation: Any) -> Array:
        """Return the inflow at each vertex, during the step that ends at each time.

        The row for t = 0 repeats the first step.

        Parameters
        ----------
        vertices : labels or the name of a side, optional
            By default all, in the order of ``G.vertices``.
        **equation
            As in `Field.flux`.

        Returns
        -------
        ndarray
            A row for each time.
        """
        return np.array([frame.flux(vertices, **equation) for frame in self])

    def edge_flux(self, **equation: Any) -> Array:
        """Return the mean flux along each edge, at each time.

        Parameters
        ----------
        **equation
            As in `Field.edge_flux`.

        Returns
        -------
        ndarray
            A row for each time.
        """
        return np.array([frame.edge_flux(**equation) for frame in self])

    def to_pandas(self, name: str = "value") -> Any:
        pandas = optional("pandas", "a table")
        return pandas.DataFrame(
            self.at_vertices(),
            pandas.Index(self.times, name="time"),
            label_index(self._labels),
            copy=True,
        )

    def plot(
        self, ax: Axes | PathLike | None = None, *, time: float | None = None, **style: Any
    ) -> Axes:
        """Draw the field at one time. See `Field.plot`.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        time : float, optional
            The time to draw; by default the last.
        **style
            As in `Field.plot`.

        Returns
        -------
        Axes
        """
        time = self.times[-1] if time is None else time
        frame = self.at_time(time)
        return frame.plot(ax, **{"title": moment(time), **style})

    def animate(
        self, path: PathLike | None = None, *, fps: float = 10, every: int = 1, **style: Any
    ) -> FuncAnimation:
        """Return an animation on one colour scale, which plays in a notebook.

        Parameters
        ----------
        path : str or path, optional
            A ``.gif`` file to write it to.
        fps : float
            The frames per second.
        every : int
            The steps from one frame to the next. Each frame takes some tenths of a second.
        **style
            As in `Field.plot`.

        Returns
        -------
        matplotlib.animation.FuncAnimation
        """
        from graphpde.plotting import animate

        return animate(self.times, [frame.function for frame in self], path, fps, every, **style)

    def __repr__(self) -> str:
        values = self.at_vertices()
        return (
            f"<TimeField: {counted(len(self), 'time')} up to {self.times[-1]:g}, "
            f"{self.space.describe()}; {values.min():.4g} to {values.max():.4g} at the vertices>"
        )

    def _frame(self, time: float | None) -> Field:
        return self[-1] if time is None else self.at_time(time)

    def _layers(self, name: str) -> Film:
        return Film(self.times, [Layers({name: frame.function}) for frame in self])

    def _record(self) -> dict[str, Any]:
        frames = [frame._record() for frame in self]
        for frame, own in list(zip(frames, self, strict=True))[1:]:
            if own._carriers is self[0]._carriers:
                del frame["carriers"]
        wave = {"velocity": self._velocity, "energy": self._energy}
        return {"times": self.times, "frames": frames} | {
            name: x() for name, x in wave.items() if x
        }

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        if not (is_number(other) or isinstance(other, Field)):
            return NotImplemented
        return self._by_frame(lambda a, b: a._combined(factor, b, other_factor), (self, other))

    def _by_frame(self, operation: Callable[..., Field], operands: Sequence[Any]) -> Field:
        """Apply an operation frame by frame. A steady operand is used at every time."""
        for other in (x for x in operands if isinstance(x, TimeField)):
            if len(other) != len(self) or not np.allclose(other.times, self.times, 1e-12, 0):
                raise ProblemError(
                    "the two fields have different times; slice one, as in y[::2], or use "
                    "G.field(y, time=...)"
                )
        columns = [x if isinstance(x, TimeField) else [x] * len(self) for x in operands]
        kind = StepField if isinstance(self, StepField) else TimeField
        return kind(self.times, list(map(operation, *columns)))


class StepField(TimeField):
    """A time-dependent control. ``u[k]`` holds throughout the step that ends at ``u.times[k]``."""

    def at_time(self, time: float) -> Field:
        """Return the field of the step that a time belongs to.

        Parameters
        ----------
        time : float
            A time from 0 to the end.

        Returns
        -------
        Field
        """
        if not (is_number(time) and 0 <= time <= self.times[-1] * (1 + 1e-12)):
            raise ProblemError(
                f"the control runs from t=0 to {self.times[-1]:g}, not to {time!r:.60}"
            )
        return self.frames[int(np.searchsorted(self.times[:-1], time * (1 - 1e-12)))]

    def norm(self, kind: str = "L2", over_time: bool = False) -> Any:
        """Return the norm in each step or, with `over_time`, (τ Σ norm²)^½.

        Parameters
        ----------
        kind : {"L2", "H1"}
            The norm.
        over_time : bool
            Whether to integrate over the time too.

        Returns
        -------
        ndarray or float
        """
        norms = super().norm(kind)
        return float(np.sqrt(np.diff(self.times, prepend=0) @ norms**2)) if over_time else norms

    def _record(self) -> dict[str, Any]:
        return {**super()._record(), "stepwise": True}
