"""A control problem's keywords as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from graphpde.arrays import Array, is_number, is_uniform
from graphpde.control.checks import SOLUTION_KEYWORDS
from graphpde.control.statement import Statement
from graphpde.equations.conditions import Conditions
from graphpde.equations.evolution import EvolutionEquation
from graphpde.equations.reaction import Unsaved, coefficients
from graphpde.equations.steady import SteadyEquation
from graphpde.equations.stepping.phases import AT_VERTICES
from graphpde.errors import GraphError, listing, warn
from graphpde.fields import Field
from graphpde.fields.records import patch_record, read_function, read_patch
from graphpde.objectives import KEYWORD_TERMS
from graphpde.objectives.term import KeywordTerm
from graphpde.spaces import space_on
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.time import Series, in_time, labelled_rows, read_time, time_record
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Border
from graphpde.spaces.patches.values import edge_values, for_patch
from graphpde.spaces.terms import Terms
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
    """The problem with all of its data as numbers. A user's own preconditioner is left out."""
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
    by_solve = [equation.terms]
    if isinstance(equation, EvolutionEquation) and equation.changes:
        by_solve = list(map(equation.phases.at_solve, range(len(equation.by_solve))))
    data = _terms_record(by_solve, equation.space.topology)
    at_vertices = {name: np.array(data.pop(name)) for name in AT_VERTICES if name in data}
    record: dict[str, Any] = {
        "settings": settings,
        "left_out": sorted(keywords.left_out & _FOLLOWERS),
        "mesh": equation.space.keywords(),
        **patch_record(patch.place),
        "bounds": [objective.cost.rows(side) for side in (admissible.low, admissible.high)],
        "data": data,
        **at_vertices,
        "conditions": _conditions_record(equation.conditions),
    }
    low, high = (None, None) if keywords.bounds is None else keywords.bounds
    given = {"low": low, "high": high, "control_cost": keywords.control_cost}
    record["local"] = [name for name, x in given.items() if not (x is None or is_number(x))]
    conditions = equation.conditions
    transfers = [x.ravel() for _, x in conditions.changing] or [conditions.transfer.ravel()]
    if width := max(map(len, transfers)):
        record["transfer"] = np.array([np.pad(x, (0, width - len(x))) for x in transfers])
    if isinstance(patch, Inputs):
        record["inputs"] = [list(patch.names), patch.fields]
    if jumps := _jumps_record(statement):
        record["jumps"] = jumps
    if objective.cost.prices is not None:
        record["control_cost"] = np.array(
            [patch.mass_inverse(row) for row in objective.cost.prices]
        )
    goals = [term for term in objective.state_terms if isinstance(term, KeywordTerm)]
    record["terms"] = [term.keywords[0] for term in goals]
    record["goals"] = {name: value for term in goals for name, value in term.record().items()}
    for reaction in statement.semilinear.reactions if statement.semilinear else ():
        record[reaction.keyword] = coefficients(reaction)  # a function cannot be saved, and is None
    if keywords.state_bounds is not None:
        bounds = objective.bounds
        record["state_bounds"] = (
            [_brief(side) for side in (bounds.low, bounds.high)] if bounds else [None, None]
        )
    for name in ("dirichlet", "robin", "flux"):  # a number follows the boundary if controls change
        if is_number(value := getattr(keywords, name)):
            settings[name] = float(value)
    if isinstance(equation, EvolutionEquation):
        time = equation.time
        data |= {"source": equation.sources, "target": equation.targets}
        record["time"] = time_record(time)
        starts = {"initial": equation.initial, "initial_velocity": equation.velocity}
        record |= {name: x for name, x in starts.items() if len(x) and not time.periodic}
    elif isinstance(equation, SteadyEquation) and np.any(equation.guess):
        record["initial"] = equation.guess
    if keywords.target is None:
        settings["target"] = settings["observe"] = None
    return record


def _jumps_record(statement: Statement) -> dict[str, Any]:
    """Return the data that values at the nodes cannot describe, since it jumps."""
    keywords = statement.keywords
    cost = statement.objective.cost
    equation = statement.objective.equation
    space = equation.space
    record: dict[str, Any] = {"control_cost": cost.corner_prices}
    if isinstance(cost.patch, Inputs):
        record["inputs"] = cost.patch.by_corner
    if isinstance(equation, EvolutionEquation) and space.jumps and not equation.time.periodic:
        record |= {name: x for name, x in equation.starts.items() if not space.is_continuous(x)}
    if keywords.discretization == "variational" and space.jumps and keywords.bounds is not None:
        for name, side in zip(("low", "high"), keywords.bounds, strict=True):
            if side is not None:
                read = partial(edge_values, name="bounds", patch=cost.patch)
                rows = in_time(for_patch(side, "bounds", cost.patch), "bounds", equation.time, read)
                record[name] = None if any(row is None for row in rows) else rows
    return {name: x for name, x in record.items() if x is not None}


def _terms_record(by_solve: list[Terms], topology: Topology) -> dict[str, list[Array]]:
    """For each keyword, its samples in each solve, or one for all."""
    first = by_solve[0]
    data = {name: [first.arrays[name]] for name in ("source", "target", "observe")}
    diffusion = "diffusion" if first.anisotropy is None else "anisotropy"
    names = {"diffusion": diffusion, "flow" if first.is_flow else "advection": "advection"}
    for keyword, name in (
        names | {x: x for x in ("potential", "capacity", "inertia", *AT_VERTICES)}
    ).items():
        samples = [getattr(terms, name) for terms in by_solve]
        like = next((x for x in samples if x is not None), None)
        if like is None and (
            keyword == "flow" or (keyword == "capacity" and first.inertia is not None)
        ):
            like = np.empty(topology.n_edges if keyword == "flow" else len(first.potential))
        if like is not None:
            samples = [np.full_like(like, name == "capacity") if x is None else x for x in samples]
            is_steady = all(np.array_equal(x, samples[0]) for x in samples)
            data[keyword] = samples[:1] if is_steady else samples
    return data


def _conditions_record(conditions: Conditions) -> dict[str, list[Array]]:
    inflows = np.array(conditions.flux)
    inlets = np.flatnonzero(inflows.any(axis=0))
    robins = np.array([x for x, _ in conditions.changing] or [conditions.robin])
    robin = np.flatnonzero(robins.any(axis=0))
    values = conditions.values
    if conditions.end_values[-1] is not values[-1]:  # the stages lie inside the steps
        values = [x for pair in zip(values, conditions.end_values, strict=True) for x in pair]
    return {
        "dirichlet": [conditions.fixed, np.array(values)],
        "robin": [robin, robins[:, robin]],
        "flux": [inlets, inflows[:, inlets]],
    }


def _brief(rows: Array) -> Array | float:
    return rows.item(0) if is_uniform(rows) else _one_if_alike(rows)


def _one_if_alike(rows: Array) -> Array:
    return rows[:1] if (rows == rows[0]).all() else rows


def _varies(values: Array) -> bool:
    """Whether they differ by more than rounding."""
    return not np.allclose(values, values.flat[0], rtol=1e-9, atol=0)


def read_keywords(record: Mapping[str, Any], topology: Topology) -> dict[str, Any]:
    """The keywords that state a saved problem again."""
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
        """On facets, labels would give densities, and these are loads."""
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
        else:
            keywords[name] = Unsaved(name) if saved is None else Polynomial(saved)
    for name in record.keys() & AT_VERTICES:
        keywords[name] = by_step(list(np.atleast_2d(record[name]).view(PerVertex)))
    if "state_bounds" in record:
        keywords["state_bounds"] = list(map(by_node, record["state_bounds"]))
    if "state_bounds" in record and space.is_exact:
        everywhere = np.arange(topology.n_vertices)
        keywords["state_bounds"] = [
            None if x is None else by_label(everywhere, np.full((1, len(everywhere)), x))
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
        function = space.function_of(jumps[name]) if name in jumps else None
        keywords[name] = Field(function or read_function(start, topology))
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
            f"of {listing(stale)}, only the values on the mesh were saved; pass any function "
            "again, since the changed problem integrates it in another way"
        )


def _has_varying_samples(data: Any) -> bool:
    if isinstance(data, Series):
        return any(map(_has_varying_samples, data.items))
    return isinstance(data, Sampled) and _varies(data.values)
