"""What each subcommand does, and what it reports."""

from __future__ import annotations

import argparse
import time
from typing import Any, NamedTuple

import numpy as np

from graphpde import MetricGraph
from graphpde.cli.arguments import UsageError
from graphpde.cli.fitting import fit_with_short_steps
from graphpde.cli.inputs import given, load_graph, reactions, time_keywords, vertex_keywords
from graphpde.cli.outputs import check_outputs, write_outputs
from graphpde.cli.water import at_taps, quality, run_model
from graphpde.support.errors import counted, listing

_EQUATION = (
    *("source", "diffusion", "advection", "flow", "potential", "capacity", "initial"),
    *("inertia", "initial_velocity", "intervals", "h"),
)
_CONTROL = (
    *("beta", "sparsity", "regularization", "target", "observe", "bounds", "state_bounds"),
    *("penalty", "discretization", "refine", "method", "solver", "preconditioner", "inner"),
    *("sensor_weight", "final", "final_velocity", "final_weight"),
    *("control_cost", "tol", "max_iterations"),
)


class CommandOutput(NamedTuple):
    """The output of a command: `data` to print as JSON, and `rows` to print as text."""

    data: dict[str, Any]
    rows: list[tuple[str, str]]

    def with_files(self, files: dict[str, str]) -> CommandOutput:
        """Return the report with the files that were written added to it."""
        return CommandOutput(self.data | files, [*self.rows, *files.items()])

    def text(self) -> str:
        width = max(len(name) for name, _ in self.rows)
        return "\n".join(f"{name:<{width}}  {value}" for name, value in self.rows)


def info(options: argparse.Namespace) -> CommandOutput:
    graph, _ = _prepared(options)
    report = _about(graph, options)
    topology = graph.topology
    lengths = graph.lengths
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
    decay_length = float(f"{10 * np.median(lengths):.2g}")
    facts["scale"] = {"reach": decay_length, "potential": decay_length**-2, "h": decay_length / 20}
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
            (
                "scale",
                f"for a decay length of ten edges ({decay_length:g}): --potential "
                f"{decay_length ** (-2):.2g} --h {decay_length / 20:g}",
            ),
            *(("note", note) for note in topology.notes),
        ]
    )
    return report.with_files(write_outputs(options, graph))


def water(options: argparse.Namespace) -> CommandOutput:
    check_outputs(options)
    flows = run_model(options)
    state, name = quality(flows, options)
    hour = flows.time.end / 3600 if options.at is None else options.at
    if not 0 <= 3600 * hour <= flows.time.end:
        raise UsageError(f"--at {hour:g} is outside the {flows.time.end / 3600:g} hours of the run")
    found = at_taps(flows, state)
    places = counted(len(found["taps"]), "tap" if flows.taps else "node")
    report = _about(flows.graph, options)
    report.data.update(quality=name, **found)
    lowest, highest = int(np.argmin(found["min"])), int(np.argmax(found["max"]))
    report.rows.extend(
        [
            ("time", f"{flows.time.end / 3600:g} h in steps of {flows.time.step:g} s"),
            ("quality", f"{name} at {places}, in the last day"),
            ("least", f"{found['min'][lowest]:.4g} at {found['taps'][lowest]}"),
            ("mean", f"{np.mean(found['mean']):.4g}"),
            ("greatest", f"{found['max'][highest]:.4g} at {found['taps'][highest]}"),
        ]
    )
    if path := options.output:
        state.save(path) if path.lower().endswith(".gpde") else state.export(path, name)
    if options.plot:
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        state.plot(options.plot, time=3600 * hour, label=name, title=f"after {hour:g} h")
        plt.close("all")
    return report.with_files(given(options, "output", "plot"))


def solve(options: argparse.Namespace) -> CommandOutput:
    graph, keywords = _prepared(options)
    state = graph.solve(**keywords, **given(options, *_EQUATION))
    report = _about(graph, options)
    integral = np.asarray((state[-1] if options.record else state).integral())
    report.data.update(
        nodes=state.space.n_nodes,
        integral=integral.tolist(),
        vertices=keywords.get("record", graph.vertices),
        state=state.at_vertices().tolist(),
    )
    report.rows.extend(
        [
            ("mesh", state.space.describe()),
            ("state", f"{_span(state.at_vertices())} at the vertices"),
            ("integral", f"{integral.flat[-1]:.9g}" + " at the end" * ("time" in keywords)),
        ]
    )
    return report.with_files(write_outputs(options, state))


def control(options: argparse.Namespace) -> CommandOutput:
    graph, keywords = _prepared(options)
    keywords |= given(options, *_EQUATION, *_CONTROL)
    if options.target == "none" and "none" not in graph.edge_attributes:
        keywords["target"] = None
    start = time.perf_counter()
    if options.place is None:
        result = graph.control_problem(options.kind, **keywords).solve()
    else:
        result = graph.place_controls(options.place, kind=options.kind, **keywords)
    values = np.asarray(result.control)
    seconds = time.perf_counter() - start
    held = int(np.count_nonzero(result.active))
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
        controls=list(result.controls),
        control=values.tolist(),
        active=result.active.tolist(),
    )
    steps = counted(result.iterations, "step")
    work = counted(sum(result.linear_iterations), "linear iteration")
    report.rows.extend(
        [
            ("mesh", result.state.space.describe()),
            ("controls", f"{len(result.controls):,}, {_span(values)}; {held:,} at a bound"),
            ("state", f"{_span(result.state.at_vertices())} at the vertices"),
            ("objective", f"{result.objective:.9g}"),
            ("residual", f"{result.residual:.1e}"),
            ("solver", f"{result.solver}: {steps}, {work}, {seconds:.3g} s"),
        ]
    )
    if options.place is not None or options.sparsity:
        report.data["support"] = result.support
        report.rows.append(("support", f"{len(result.support):,}: {listing(result.support, 12)}"))
    if options.place is not None:
        report.data["runners_up"] = [x._asdict() for x in result.runners_up]
        for other in result.runners_up:
            report.rows.append(
                ("runner-up", f"{listing(other.controls, 12)}: {other.objective:.9g}")
            )
    return report.with_files(write_outputs(options, result))


def fit(options: argparse.Namespace) -> CommandOutput:
    graph, keywords = _prepared(options)
    keywords |= given(options, *_EQUATION, "by", "beta", "sensor_weight", "tol", "max_iterations")
    may_refine = getattr(options, "steps_follow_readings", False)
    result, grid = fit_with_short_steps(graph, options.fit, keywords, may_refine, options.order)
    if grid:
        options.time, options.order = [grid.end, float(grid.steps)], grid.order
    report = _about(graph, options)
    residuals = np.array(list(result.residuals.values()))
    rms = float(np.sqrt(np.nanmean(residuals**2)))
    rows = result.rows()
    for row in rows[:40]:
        name = row["coefficient"] + (f" of {row['group']}" if "group" in row else "")
        error = f" ± {row['error']:.2g}" if "error" in row else ""
        report.rows.append(
            (name, f"factor {row['factor']:.6g}{error}" + ", undetermined" * row["undetermined"])
        )
    if len(rows) > 40:
        report.rows.append(("", f"and {len(rows) - 40:,} more; see --output FILE.csv"))
    report.rows.append(
        ("residuals", f"{rms:.3g} as the root mean square of {np.isfinite(residuals).sum():,}")
    )
    report.rows.append(
        ("objective", f"{result.objective:.9g}, after {counted(result.iterations, 'step')}")
    )
    report.data.update(
        factors=[{key: None if x == np.inf else x for key, x in row.items()} for row in rows],
        objective=result.objective,
        iterations=result.iterations,
        sensors=list(result.residuals),
        **({"residual_times": result.times.tolist()} if grid else {}),
        residuals=np.where(np.isnan(residuals), np.array(None), residuals).tolist(),
    )
    return report.with_files(write_outputs(options, result))


COMMANDS = {"control": control, "solve": solve, "fit": fit, "info": info, "water": water}


def _prepared(options: argparse.Namespace) -> tuple[MetricGraph, dict[str, Any]]:
    check_outputs(options)
    graph, named = vertex_keywords(load_graph(options), options)
    return graph, time_keywords(options) | reactions(graph, options) | named


def _span(values: Any) -> str:
    return f"from {values.min():.6g} to {values.max():.6g}"


def _about(graph: MetricGraph, options: argparse.Namespace) -> CommandOutput:
    data = {
        "graph": options.graph,
        "n_vertices": graph.n_vertices,
        "n_edges": graph.n_edges,
        "total_length": graph.total_length,
    }
    size = f"{counted(graph.n_vertices, 'vertex', 'vertices')}, {counted(graph.n_edges, 'edge')}"
    rows = [("graph", f"{options.graph}: {size}, total length {graph.total_length:.8g}")]
    if options.command != "water" and (grid := time_keywords(options).get("time")):
        data["times"] = grid.times.tolist()
        rows.append(
            (
                "time",
                f"{counted(grid.steps, 'step')} to {grid.end:g}"
                + ", of order 2" * (grid.order == 2),
            )
        )
    return CommandOutput(data, rows)
