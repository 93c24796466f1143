"""What each subcommand does, and what it reports."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphpde import MetricGraph
from graphpde.cli.arguments import UsageError
from graphpde.cli.inputs import labels, load_graph
from graphpde.errors import counted

_EQUATION = ("source", "diffusion", "potential", "intervals", "h")
_CONTROL = (
    "beta",
    "target",
    "bounds",
    "solver",
    "preconditioner",
    "inner",
    "tol",
    "max_iterations",
)


class Report(NamedTuple):
    """The same facts for a program and for a person."""

    data: dict[str, Any]
    rows: list[tuple[str, str]]

    def text(self) -> str:
        width = max(len(name) for name, _ in self.rows)
        return "\n".join(f"{name:<{width}}  {value}" for name, value in self.rows)


def info(options: argparse.Namespace) -> Report:
    _check_picture(options)
    graph = load_graph(options)
    report, topology, lengths = _about(graph, options), graph.topology, graph.lengths
    sizes = np.bincount(topology.components)
    facts = {
        "components": len(sizes),
        "largest_component": int(sizes.max()),
        "loops": int((topology.tails == topology.heads).sum()),
        "parallel_edges": graph.n_edges - len(np.unique(topology.pairs)),
        "boundary": len(topology.boundary),
        "max_degree": int(topology.degrees.max()),
        "min_length": float(lengths.min()),
        "median_length": float(np.median(lengths)),
        "max_length": float(lengths.max()),
        "positions": 0 if graph.positions is None else graph.positions.shape[1],
        "edge_attributes": list(graph.edge_attributes),
        "vertex_attributes": list(graph.vertex_attributes),
        "notes": list(topology.notes),
    }
    report.data.update(facts)
    place = "longitude and latitude" if topology.geographic else f"{facts['positions']}D"
    report.rows.extend(
        [
            ("components", f"{len(sizes):,}, the largest with {sizes.max():,} vertices"),
            ("loops", f"{facts['loops']:,}"),
            ("parallel edges", f"{facts['parallel_edges']:,}"),
            ("boundary", counted(len(topology.boundary), "vertex", "vertices")),
            ("degrees", _span(topology.degrees)),
            ("lengths", f"{_span(lengths)}, median {facts['median_length']:.6g}"),
            ("positions", place if facts["positions"] else "none"),
            ("edge attributes", ", ".join(map(str, graph.edge_attributes)) or "none"),
            ("vertex attributes", ", ".join(map(str, graph.vertex_attributes)) or "none"),
            *(("note", note) for note in topology.notes),
        ]
    )
    return _with_picture(report, options, graph.plot)


def control(options: argparse.Namespace) -> Report:
    _check_picture(options)
    graph, keywords = load_graph(options), _given(options, *_EQUATION, *_CONTROL)
    if options.controls:
        keywords["controls"] = labels(graph, options.controls)
    start = time.perf_counter()
    result = graph.dirichlet_control(**keywords)
    seconds, held = time.perf_counter() - start, int(np.count_nonzero(result.active))
    report = _about(graph, options)
    report.data.update(
        nodes=result.state.space.n_nodes,
        beta=result.problem.beta,
        objective=result.objective,
        residual=result.residual,
        solver=result.solver,
        iterations=result.iterations,
        linear_iterations=result.linear_iterations,
        seconds=seconds,
        controls=result.controls,
        control=result.control.tolist(),
        active=result.active.tolist(),
    )
    steps = counted(result.iterations, "step")
    work = counted(sum(result.linear_iterations), "linear iteration")
    report.rows.extend(
        [
            ("mesh", result.state.space.describe()),
            ("controls", f"{len(result.control):,}, {_span(result.control)}; {held:,} at a bound"),
            ("state", f"{_span(result.state.at_vertices())} at the vertices"),
            ("objective", f"{result.objective:.9g}"),
            ("residual", f"{result.residual:.1e}"),
            ("solver", f"{result.solver}: {steps}, {work}, {seconds:.3g} s"),
        ]
    )
    return _with_picture(report, options, lambda: result.plot(raised=options.raised))


COMMANDS = {"control": control, "info": info}


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _span(values: Any) -> str:
    return f"from {values.min():.6g} to {values.max():.6g}"


def _about(graph: MetricGraph, options: argparse.Namespace) -> Report:
    data = {
        "graph": options.graph,
        "n_vertices": graph.n_vertices,
        "n_edges": graph.n_edges,
        "total_length": graph.total_length,
    }
    size = f"{counted(graph.n_vertices, 'vertex', 'vertices')}, {counted(graph.n_edges, 'edge')}"
    return Report(
        data, [("graph", f"{options.graph}: {size}, total length {graph.total_length:.8g}")]
    )


def _check_picture(options: argparse.Namespace) -> None:
    """Fail before the work is done, not after."""
    if options.plot is None:
        if getattr(options, "raised", False):
            raise UsageError("--raised is a kind of picture; add --plot FILE")
        return
    path = Path(options.plot)
    if path.suffix.lower() not in (
        ".png",
        ".pdf",
        ".svg",
        ".jpg",
        ".jpeg",
        ".eps",
        ".tif",
        ".tiff",
    ):
        raise UsageError(f"cannot draw to {options.plot}; end its name with .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise UsageError(f"cannot draw to {options.plot}: there is no folder {path.parent}")


def _with_picture(report: Report, options: argparse.Namespace, draw: Callable[[], Any]) -> Report:
    if options.plot is not None:
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        figure = draw().figure
        figure.savefig(options.plot, dpi=200)
        plt.close(figure)
        report.data["plot"] = options.plot
        report.rows.append(("picture", options.plot))
    return report
