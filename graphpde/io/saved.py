"""Load the files that the ``save`` methods write."""

from __future__ import annotations

from typing import Any

from graphpde.control import ControlProblem, ControlResult
from graphpde.control.fitting.result import read_fit
from graphpde.control.given import held
from graphpde.control.problem import read_result
from graphpde.control.records import read_keywords
from graphpde.control.spacetime.result import Level
from graphpde.fields.saved import read_field, read_on_cylinder, read_space_time
from graphpde.graphs import MetricGraph, graph_of
from graphpde.io.saved_sizes import check_sizes
from graphpde.io.source import Source
from graphpde.support import archive
from graphpde.support.errors import GraphError
from graphpde.systems.fitting import read_fit as read_system_fit
from graphpde.systems.result import read_control
from graphpde.systems.state import read_state
from graphpde.systems.system import read_system
from graphpde.topology.records import finite, read_topology


def load(path_or_file: Any) -> Any:
    """Load a graph, field, result or fit that its method ``save`` wrote to a ``.gpde`` file.

    Unlike a pickle, a ``.gpde`` file cannot run code when it is loaded.

    A result comes with its problem and graph. Data that was a function comes back as its values on
    the mesh, so the problem can be solved again on that mesh, with another beta for example.

    Parameters
    ----------
    path_or_file : str, path or file
        The file to read.

    Returns
    -------
    MetricGraph, Field, ControlResult, Fit, SystemState or SystemControl

    Raises
    ------
    GraphError
        If the file is damaged, of another kind, or from a newer version.
    """
    return read_saved(Source.open(path_or_file))


def read_saved(file: Source, graph_only: bool = False) -> Any:
    """Return the object in a saved file, or only its graph if `graph_only` is set."""
    if not isinstance(file.content, bytes) or not file.content.startswith(b"PK"):
        raise file.error("it was not saved by graphpde; for other formats, use read_graph")
    members = file.archive
    try:
        kind, contents = archive.read(members)
        check_sizes(kind, contents, sum(member.file_size for member in members.infolist()))
        graph = graph_of(read_topology(contents["graph"]))
        if graph_only or kind == "graph":
            return graph
        if kind == "field":
            return read_field(contents["field"], graph.topology)
        if kind == "fit":
            return read_fit(read_field(contents["state"], graph.topology), contents["parts"])
        if kind.startswith("system "):
            state = read_state(read_system(graph, contents["system"]), contents["state"])
            readers: dict[str, Any] = {
                "system control": read_control,
                "system fit": read_system_fit,
            }
            return state if kind == "system state" else readers[kind](state, contents["parts"])
        return _result(contents, graph)
    except GraphError as error:
        raise file.error(error) from None
    except MemoryError:
        raise file.error(
            "it needs more memory than there is; open it on a larger machine"
        ) from None
    except Exception as error:  # damage can show at any step, as any exception
        if "GB of memory" in str(error):
            raise file.error(error) from None
        raise file.error(f"it is damaged ({error!r:.200})") from error


def _result(contents: dict[str, Any], graph: MetricGraph) -> ControlResult[ControlProblem]:
    topology = graph.topology
    problem = ControlProblem(graph, contents["kind"], read_keywords(contents["problem"], topology))
    meshes = tuple(Level(*x) for x in contents.get("meshes", ()))
    if meshes:
        space = read_space_time(contents["state"], topology)
        fields = {x: read_on_cylinder(contents[x], space) for x in ("control", "state", "adjoint")}
        return read_result(problem, contents | fields | {"meshes": meshes})
    values = finite(contents["control"], problem.equation.control_shape, "controls")
    function = contents.get("control_field")
    control = (
        read_field(function, topology)
        if function
        else problem._statement.shown(held(problem.equation, values))
    )
    steady = {name: read_field(contents[name], topology) for name in ("state", "adjoint")}
    return read_result(problem, contents | steady | {"control": control})
