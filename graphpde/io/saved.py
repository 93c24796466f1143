"""Open what the ``save`` methods wrote."""

from __future__ import annotations

from typing import Any

from graphpde import archive
from graphpde.control import ControlProblem, ControlResult
from graphpde.control.records import read_keywords
from graphpde.control.spacetime.problem import SpaceTimeResult
from graphpde.control.steps import Level, Step
from graphpde.errors import GraphError
from graphpde.fields import Field, TimeField
from graphpde.fields.records import read_function
from graphpde.fields.spacetime import SpaceTimeField
from graphpde.fields.timed import StepField
from graphpde.graphs import MetricGraph, graph_of
from graphpde.io.source import Source
from graphpde.spaces import space_on
from graphpde.spaces.spacetime import SpaceTime
from graphpde.spaces.time import TimeGrid
from graphpde.topology import Topology
from graphpde.topology.cylinder import Cylinder
from graphpde.topology.records import finite, indices, read_topology, require


def load(path_or_file: Any) -> Any:
    """Open a saved `MetricGraph`, `Field` or `ControlResult`. No code in the file is run.

    A result comes with its problem and graph. Data that was a function comes back as its values on
    the mesh, so the problem can be solved again there, with another beta for example.

    Raises
    ------
    GraphError
        If the file is damaged, of another kind, or from a newer version.
    """
    return read_saved(Source.open(path_or_file))


def read_saved(file: Source, graph_only: bool = False) -> Any:
    """What the file holds, or the graph that belongs to it."""
    if not isinstance(file.content, bytes) or not file.content.startswith(b"PK"):
        raise file.error("it was not saved by graphpde; for other formats, use read_graph")
    try:
        kind, contents = archive.read(file.content)
        graph = graph_of(read_topology(contents["graph"]))
        if graph_only or kind == "graph":
            return graph
        if kind == "field":
            return _field(contents["field"], graph.topology)
        return _result(contents, graph)
    except GraphError as error:
        raise file.error(error) from None
    except Exception as error:  # damage can show at any step, as any exception
        raise file.error(f"it is truncated or damaged ({error!r:.200})") from error


def _field(record: dict[str, Any], topology: Topology) -> Field:
    if "cylinder" in record:
        return _on_cylinder(record, _space_time(record, topology))
    if "frames" in record:
        frames = [_field(frame, topology) for frame in record["frames"]]
        kind = StepField if record.get("stepwise") else TimeField
        return kind(finite(record["times"], (len(frames),), "times"), frames)
    flux = record["flux"]
    flux = None if flux is None else finite(flux, (topology.n_vertices,), "fluxes")
    return Field(read_function(record["function"], topology), flux)


def _space_time(record: dict[str, Any], topology: Topology) -> SpaceTime:
    base, time = space_on(topology.simplicial, **record["base"]), TimeGrid(*record["time"])
    if record["cylinder"] is None:
        return SpaceTime.over(base, time)
    mesh = Cylinder(**record["cylinder"])
    count, size = len(mesh.simplices), len(mesh.points)
    finite(mesh.points, (size, base.dimension + 1), "points")
    for numbers, limit in (
        (mesh.simplices.ravel(), size),
        (mesh.unknowns, size),
        (mesh.roots, len(base.elements.corners)),
    ):
        indices(numbers, limit, "simplices")
    require(
        mesh.simplices.shape == (count, base.dimension + 2) and len(mesh.unknowns) == size,
        "simplices",
    )
    require(len(mesh.roots) == len(mesh.generations) == count, "simplices")
    return SpaceTime(base, time, mesh)


def _on_cylinder(record: dict[str, Any], space: SpaceTime) -> SpaceTimeField:
    count = len(space.mesh.simplices) if record["constant"] else space.mesh.size
    return SpaceTimeField(
        space, finite(record["values"], (count,), "values"), bool(record["constant"])
    )


def _step(record: dict[str, Any]) -> Step:
    solves = tuple(record.get("solves", [record["linear_iterations"]]))
    return Step(record["objective"], record["residual"], record["active"], solves)


def _result(contents: dict[str, Any], graph: MetricGraph) -> ControlResult:
    topology = graph.topology
    problem = ControlProblem(graph, contents["kind"], read_keywords(contents["problem"], topology))
    history = tuple(map(_step, contents["history"]))
    rest = float(contents["objective"]), float(contents["residual"]), history, contents["solver"]
    result: ControlResult
    if "meshes" in contents:
        space, meshes = (
            _space_time(contents["state"], topology),
            tuple(Level(*x) for x in contents["meshes"]),
        )
        control, state, adjoint = (
            _on_cylinder(contents[x], space) for x in ("control", "state", "adjoint")
        )
        result = SpaceTimeResult(problem, control, state, *rest, meshes=meshes)
        vars(result)["adjoint"] = adjoint
        return result
    values = finite(contents["control"], problem.equation.control_shape, "controls")
    function = contents.get("control_field")
    given = _field(function, topology) if function else problem._control(values.ravel())
    result = ControlResult(
        problem, given, _field(contents["state"], topology), *rest, gap=contents.get("gap")
    )
    vars(result)["adjoint"] = _field(contents["adjoint"], topology)  # as saved, not computed again
    return result
