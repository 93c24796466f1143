"""A control problem's keywords as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from graphpde.control.checks import SOLUTION_KEYWORDS
from graphpde.control.statement import Statement
from graphpde.equations.data import EquationData
from graphpde.equations.laws import Unsaved
from graphpde.fields import Field
from graphpde.fields.records import function_record, patch_record, read_function, read_patch
from graphpde.objectives import KEYWORD_TERMS
from graphpde.objectives.term import KeywordTerm
from graphpde.spaces import space_on
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.terms import AT_VERTICES
from graphpde.spaces.data.time import Series, in_time, labelled_rows, read_time, time_record
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Border
from graphpde.spaces.patches.values import edge_values, for_patch
from graphpde.support.arrays import Array, is_number, is_uniform
from graphpde.support.errors import GraphError, listing, warn
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement, PerVertex
from graphpde.topology.records import indices

#: Keywords whose defaults depend on others. If they were left out, they are so again after loading,
#: and follow any change to those others.
_FOLLOWERS = frozenset(
    {"target", "observe", "capacity", "initial", "initial_velocity"}
    | {name for term in KEYWORD_TERMS for name in term.keywords[1:]}
)


def problem_record(statement: Statement) -> dict[str, Any]:
    """Return the problem with all its data as numbers, but without a user's preconditioner."""
    keywords = statement.keywords
    objective = statement.objective
    equation = objective.equation
    admissible = objective.admissible
    patch = objective.cost.patch
    settings = {name: getattr(keywords, name) for name in sorted(SOLUTION_KEYWORDS)}
    settings |= {"beta": float(keywords.beta), "sparsity": float(keywords.sparsity)}
    settings["discretization"] = keywords.discretization
    del settings["bounds"], settings["control_cost"]
    if keywords.options.own_preconditioner:
        settings["preconditioner"] = "auto"
    record: dict[str, Any] = {
        "settings": settings,
        "left_out": sorted(keywords.left_out & _FOLLOWERS),
        "mesh": equation.space.keywords(),
        **patch_record(patch.place),
        "bounds": [equation.by_step(side) for side in (admissible.low, admissible.high)],
        **_data_record(equation.data),
    }
    low, high = (None, None) if keywords.bounds is None else keywords.bounds
    given = {"low": low, "high": high, "control_cost": keywords.control_cost}
    record["local"] = [name for name, x in given.items() if not (x is None or is_number(x))]
    if isinstance(patch, Inputs):
        record["inputs"] = [list(patch.names), patch.fields]
    if jumps := _jumps_record(statement):
        record["jumps"] = jumps
    if objective.cost.prices is not None:
        prices = np.array([patch.mass_inverse(row) for row in objective.cost.prices])
        record["control_cost"] = _unheld(prices, equation.hold)
    goals = [term for term in objective.state_terms if isinstance(term, KeywordTerm)]
    record["terms"] = [term.keywords[0] for term in goals]
    record["goals"] = {name: value for term in goals for name, value in term.record().items()}
    if keywords.state_bounds is not None:
        bounds = objective.bounds
        record["state_bounds"] = (
            [_brief(side) for side in (bounds.low, bounds.high)] if bounds else [None, None]
        )
    for name in ("dirichlet", "robin", "flux"):  # a number follows the boundary if controls change
        if is_number(value := getattr(keywords, name)):
            settings[name] = float(value)
    if keywords.target is None:
        settings["target"] = settings["observe"] = None
    return record


def _jumps_record(statement: Statement) -> dict[str, Any]:
    """Return the data that values at the nodes cannot describe, since it jumps."""
    keywords = statement.keywords
    cost = statement.objective.cost
    equation = statement.objective.equation
    space = equation.space
    record: dict[str, Any] = {"control_cost": _unheld(cost.corner_prices, equation.hold)}
    if isinstance(cost.patch, Inputs):
        record["inputs"] = cost.patch.by_corner
    if equation.time and space.jumps and not equation.time.periodic:
        record |= {
            name: x for name, x in equation.data.starts.items() if not space.is_continuous(x)
        }
    if keywords.discretization == "variational" and space.jumps and keywords.bounds is not None:
        for name, side in zip(("low", "high"), keywords.bounds, strict=True):
            if side is not None:
                read = partial(edge_values, name="bounds", patch=cost.patch)
                rows = in_time(for_patch(side, "bounds", cost.patch), "bounds", equation.time, read)
                record[name] = None if any(row is None for row in rows) else rows
    return {name: x for name, x in record.items() if x is not None}


def _data_record(data: EquationData) -> dict[str, Any]:
    """Return the samples of the equation, with a row for each solve or one for all."""
    samples, time = data.samples, data.time
    size = data.space.topology.n_vertices
    record: dict[str, Any] = {"data": {}, "conditions": {}}
    for name, own in samples.items():
        if own.vertices is None:
            record["data"][name] = list(own.rows)
        elif name in AT_VERTICES:
            record[name] = own.spread(own.rows, np.arange(size))
        elif name != "dirichlet at ends":
            record["conditions"][name] = [own.vertices, own.rows[:, : len(own.vertices)]]
    if (at_ends := samples.get("dirichlet at ends")) is not None:  # they follow each stage's values
        rows = np.empty((2 * data.solves, len(data.fixed)))
        rows[::2], rows[1::2] = samples["dirichlet"].rows, at_ends.rows
        record["conditions"]["dirichlet"][1] = _one_if_alike(rows)
    transfer = samples["robin"].rows[:, len(record["conditions"]["robin"][0]) :]
    if transfer.any():
        record["transfer"] = transfer
    record |= {name: law.record for name, law in data.laws.items()}  # None for a function
    if time:
        record["time"] = time_record(time)
    if data.initial_water:
        record["initial_water"] = function_record(data.initial_water)
    elif (time and not time.periodic) or (data.laws and data.initial.any()):
        record["initial"] = data.initial
    if time and data.is_wave and not time.periodic:
        record["initial_velocity"] = data.carry[len(data.initial) :]
    return record


def _unheld(rows: Array | None, hold: int) -> Array | None:
    """Return data that has a row for each hold, or one for all, with a row for each step."""
    return rows if rows is None or len(rows) == 1 else rows.repeat(hold, axis=0)


def _brief(rows: Array) -> Array | float:
    return rows.item(0) if is_uniform(rows) else _one_if_alike(rows)


def _one_if_alike(rows: Array) -> Array:
    return rows[:1] if (rows == rows[0]).all() else rows


def _varies(values: Array) -> bool:
    """Return whether some values differ by more than rounding."""
    return not np.allclose(values, values.flat[0], rtol=1e-9, atol=0)


def read_keywords(record: Mapping[str, Any], topology: Topology) -> dict[str, Any]:
    """Return the keywords that state a saved problem again."""
    if record["settings"].get("discretization") == "space-time":
        topology = topology.simplicial
    time = read_time(*record.get("time", (1.0, 1)))
    space = space_on(topology, **record["mesh"])
    patch = read_patch(record, space)
    by_step = partial(Series.of, time=time)
    by_label = partial(labelled_rows, topology=topology, time=time)

    jumps = record.get("jumps", {})
    controls = None if "inputs" in record else patch.nodes
    local = record.get("local", ())  # data that may differ elsewhere, even if it is uniform here

    def by_node(rows: Any) -> Any:
        rows = _brief(rows) if isinstance(rows, np.ndarray) else rows
        return by_step([Sampled(row) for row in rows]) if isinstance(rows, np.ndarray) else rows

    def at_controls(name: str, rows: Array, nodes: Array | None = controls) -> Any:
        rows = _one_if_alike(rows)
        is_local = name in local or any(map(_varies, rows))
        return by_step([Sampled(row, nodes=nodes if is_local else None) for row in rows])

    def bound(name: str, rows: Array, read: Callable[[str, Array], Any]) -> Any:
        if name in jumps:
            return by_step([row.view(PerElement) for row in jumps[name]])
        return rows.item(0) if is_uniform(rows) and name not in local else read(name, rows)

    def bounds(read: Callable[[str, Array], Any]) -> list[Any]:
        return [bound(*x, read) for x in zip(("low", "high"), record["bounds"], strict=True)]

    def by_corner(values: Array) -> Any:
        return Sampled(values) if space.has_facets else space.restated(values)

    def sampled(name: str, vertices: Array, rows: Array) -> Any:
        """Return saved conditions as samples. By label, they would be densities on facets."""
        whole = np.full((len(rows), topology.n_vertices), np.nan if name == "dirichlet" else 0.0)
        whole[:, indices(vertices, topology.n_vertices, "vertices")] = rows
        if name == "robin" and "transfer" in record:
            whole = np.hstack([whole, np.atleast_2d(record["transfer"])])
        return by_step([Sampled(row) for row in whole])

    keywords = dict(record["mesh"])
    if isinstance(patch, Border) and not space.has_facets and "inputs" not in record:
        keywords["controls"] = list(patch.labels())
        keywords["bounds"] = bounds(lambda _, rows: by_label(patch.vertices, rows))
    else:
        region: Any = patch if isinstance(patch, Border) else space.restated(record["region"])
        is_by_edge = isinstance(region, np.ndarray)
        keywords["controls"] = (region != 0).view(PerElement) if is_by_edge else region
        keywords["bounds"] = bounds(at_controls)
    if "inputs" in record:
        keywords["inputs"] = {
            name: at_controls("inputs", row[None], patch.nodes)
            for name, row in zip(*record["inputs"], strict=True)
        }
    if "control_cost" in record:
        keywords["control_cost"] = at_controls("control_cost", record["control_cost"])
    if "inputs" in jumps:
        fields = map(by_corner, jumps["inputs"])
        keywords["inputs"] = dict(zip(keywords["inputs"], fields, strict=True))
    if "control_cost" in jumps:
        keywords["control_cost"] = by_step(list(map(by_corner, jumps["control_cost"])))
    if unknown := set(record.get("terms", ())) - {term.keywords[0] for term in KEYWORD_TERMS}:
        raise GraphError(f"its objective has the term {listing(unknown)}; upgrade graphpde")
    for term in KEYWORD_TERMS:
        keywords |= term.restate(record.get("goals") or {}, topology, time)
    for name in {"reaction", "boundary_reaction"} & record.keys():
        if isinstance(saved := record[name], Mapping):
            keywords[name] = {power: space.restated(x) for power, x in saved.items()}
        elif isinstance(saved, str):
            keywords[name] = saved
        else:
            keywords[name] = Unsaved(name) if saved is None else Polynomial(saved)
    for name in record.keys() & AT_VERTICES:
        keywords[name] = by_step(list(np.atleast_2d(record[name]).view(PerVertex)))
    if "state_bounds" in record:
        keywords["state_bounds"] = list(map(by_node, record["state_bounds"]))
    if "state_bounds" in record and space.is_exact:
        everywhere = np.arange(topology.n_vertices)
        keywords["state_bounds"] = [
            None if x is None else by_label(everywhere, x + np.zeros((1, len(everywhere))))
            for x in record["state_bounds"]
        ]
    for name, samples in record["data"].items():
        is_by_corner = name == "source"  # if it has two axes
        keywords[name] = by_step(
            [by_corner(x) if is_by_corner and x.ndim == 2 else space.restated(x) for x in samples]
        )
    for name, (vertices, rows) in record["conditions"].items():
        keywords[name] = (
            sampled(name, vertices, rows) if space.has_facets else by_label(vertices, rows)
        )
    if "time" in record:
        keywords["time"] = time
    for name in {"initial", "initial_velocity"} & record.keys():
        start = {"mesh": record["mesh"], "values": record[name]}
        function = space.meshed.function_of(jumps[name]) if name in jumps else None
        keywords[name] = Field(function or read_function(start, topology))
    if "initial_water" in record:
        keywords["initial"] = Field(read_function(record["initial_water"], topology))
    left_out = _FOLLOWERS.intersection(record.get("left_out", ()))
    return {name: x for name, x in (keywords | record["settings"]).items() if name not in left_out}


def warn_of_saved_samples(given: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Tell of saved data that a changed problem would sample elsewhere, were it a function."""

    def is_changed(name: str) -> bool:
        return name in changes and changes[name] != given.get(name)

    names = ["control_cost"] if is_changed("mass") else []
    if is_changed("discretization"):
        names = ["source", "target", "potential", "control_cost", "state_cost"]
    if stale := [x for x in names if x not in changes and _has_varying_samples(given.get(x))]:
        warn(
            f"only the values on the mesh were saved for {listing(stale)}; if you gave a "
            "function, pass it again, since the changed problem integrates it in another way"
        )


def _has_varying_samples(data: Any) -> bool:
    if isinstance(data, Series):
        return any(map(_has_varying_samples, data.items))
    return isinstance(data, Sampled) and _varies(data.values)
