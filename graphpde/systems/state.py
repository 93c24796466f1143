"""The solution of a system: each species in time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from graphpde.fields import Field, TimeField
from graphpde.fields.export import TIME_EXPORTS, Film, Layers
from graphpde.fields.recording import Recording
from graphpde.spaces.data.time import TimeGrid, read_time, time_record
from graphpde.support import archive
from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import ProblemError, counted, suggestion
from graphpde.support.extras import optional
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, reads
from graphpde.systems.model import Statement
from graphpde.systems.records import statement_record
from graphpde.topology import libraries
from graphpde.topology.frames import label_index
from graphpde.topology.records import finite, indices, topology_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class History(NamedTuple):
    """What is kept of a run: for each species and time, its values at the nodes and its total.

    If only some `vertices` are kept, the `last` state is kept too.
    """

    values: Array
    totals: Array
    vertices: Array | None = None
    last: Array | None = None


class SystemState(Mapping[str, TimeField]):
    """The result of `System.solve`. ``y["I"]`` is the `TimeField` of the species called I.

    Attributes
    ----------
    system : System
    times : ndarray
    totals : dict
        For each species, its integral over the graph at each time. For a system at the vertices,
        the total is the sum over the vertices.
    """

    def __init__(self, system: Any, time: TimeGrid, history: History) -> None:
        self.system = system
        self.times = frozen(time.times)
        self._statement: Statement = system._statement
        self._time = time
        self._history = history
        self.totals = dict(zip(self._statement.species, frozen(history.totals), strict=True))

    def __getitem__(self, name: str) -> TimeField:
        if name not in self.totals:
            raise KeyError(f"there is no species {name!r}; {suggestion(name, self.totals)}")
        number, space = list(self.totals).index(name), self._statement.space
        values, _, vertices, last = self._history
        if vertices is None or last is None:
            frames = [Field(space.function(row)) for row in frozen(values[number])]
            return TimeField(self.times, frames, frozen(values[number]))
        return Recording(
            self.times, Field(space.function(last[number])), vertices, values[number], None
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.totals)

    def __len__(self) -> int:
        return len(self.totals)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def to_pandas(self) -> Any:
        """Return a table with a column for each species, and a row for each time and vertex.

        Returns
        -------
        pandas.DataFrame
        """
        pandas = optional("pandas", "a table")
        topology, (values, _, vertices, _) = self._statement.space.topology, self._history
        labels = topology.labels.names if vertices is None else topology.labels.of(vertices)
        index = pandas.MultiIndex.from_product(
            [self.times, label_index(labels)], names=["time", "vertex"]
        )
        columns = values[:, :, -len(labels) :].reshape(len(self), -1)
        return pandas.DataFrame(dict(zip(self, columns, strict=True)), index)

    def to_networkx(self, time: float | None = None, create_using: Any = None) -> Any:
        """Return a networkx graph with an attribute for each species, as in `Field.to_networkx`.

        Parameters
        ----------
        time : float, optional
            The time to take; by default the last.
        create_using : networkx graph class, optional
            By default a Graph, or a MultiGraph if there are parallel edges.

        Returns
        -------
        networkx graph
        """
        layers = Layers({name: self[name]._frame(time).function for name in self})
        return libraries.to_networkx(layers.annotated(), create_using)

    def export(self, path: PathLike) -> None:
        """Write all species to a ``.csv`` file, or to ``.pvd``: a series of VTK files.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact.
        """
        if Path(path).suffix.lower() not in TIME_EXPORTS:
            raise ProblemError(
                "all species at all times go to a .csv or a .pvd file. For another format, choose "
                f"a species and a time, as in y[{next(iter(self))!r}][-1].export(path)"
            )
        frames = zip(*self.values(), strict=True)
        layers = [Layers({x: y.function for x, y in zip(self, row, strict=True)}) for row in frames]
        Film(self.times, layers).export(path, False)

    def plot(self, ax: Axes | PathLike | None = None, species: Any = None) -> Axes:
        """Draw the totals over time. For a map, draw one species, as in ``y["I"].plot(time=5)``.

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
        from graphpde.plotting.curves import draw_curves

        names = (
            list(self) if species is None else [species] if isinstance(species, str) else species
        )
        if unknown := [name for name in names if name not in self.totals]:
            raise ProblemError(
                f"there is no species {unknown[0]!r}; {suggestion(unknown[0], self)}"
            )
        return draw_curves(self.times, {name: self.totals[name] for name in names}, "total", ax)

    def save(self, path: PathLike) -> None:
        """Save the state with its system's formulas and graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact. If the name ends
            like a picture's, as with ``.png``, the picture of `plot` is saved instead.
        """
        if is_picture(path):
            self.plot(path)
            return
        archive.write(path, "system state", self._contents())

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("system state", system=self.system, record=self._record())

    def __repr__(self) -> str:
        totals = ", ".join(f"{name} {x[0]:.4g} to {x[-1]:.4g}" for name, x in self.totals.items())
        times = counted(len(self.times), "time")
        return f"<SystemState: {times} up to {self.times[-1]:g}; totals {totals}>"

    def _record(self) -> dict[str, Any]:
        return {"time": time_record(self._time), "history": list(self._history)}

    def _contents(self) -> dict[str, Any]:
        statement = self._statement
        return {
            "graph": topology_record(statement.space.topology),
            "system": statement_record(statement, self._time),
            "state": self._record(),
        }


@reads("system state")
def read_state(system: Any, record: Mapping[str, Any]) -> SystemState:
    """Check the record of a system's state, and rebuild the state."""
    time, space = read_time(*record["time"]), system._statement.space
    values, totals, vertices, last = record["history"]
    shape = len(system.species), time.steps + 1
    if vertices is not None:
        vertices = indices(vertices, space.topology.n_vertices, "vertices")
        last = finite(last, (shape[0], space.n_nodes), "values")
    values = finite(
        values, (*shape, space.n_nodes if vertices is None else len(vertices)), "values"
    )
    return SystemState(
        system, time, History(values, finite(totals, shape, "totals"), vertices, last)
    )
