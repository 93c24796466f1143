"""A control problem's keywords as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_number, is_uniform
from graphpde.control.keywords import SOLUTION_KEYWORDS, Keywords
from graphpde.equations.base import StateEquation
from graphpde.equations.parabolic import ParabolicEquation
from graphpde.fields import Field
from graphpde.fields.records import mesh_record, read_function
from graphpde.spaces.data import Sampled
from graphpde.spaces.time import Series, TimeGrid
from graphpde.topology import Topology
from graphpde.topology.records import finite, indices


def problem_record(
    keywords: Keywords, equation: StateEquation, bounds: tuple[Array, Array]
) -> dict[str, Any]:
    """The problem with all of its data as numbers. A user's own preconditioner is left out."""
    settings = {name: getattr(keywords, name) for name in sorted(SOLUTION_KEYWORDS)}
    settings["beta"] = float(keywords.beta)
    del settings["bounds"]
    if keywords.own_preconditioner:
        settings["preconditioner"] = "auto"
    conditions, time = equation.conditions, equation.time
    inflows = np.array(conditions.flux)
    inlets, robin = np.flatnonzero(inflows.any(axis=0)), np.flatnonzero(conditions.robin)
    data = {name: [values] for name, values in vars(equation.terms).items()}
    record: dict[str, Any] = {
        "settings": settings,
        "mesh": mesh_record(equation.space),
        "controls": equation.controls,
        "bounds": [side.reshape(-1, len(equation.controls)) for side in bounds],
        "data": data,
        "conditions": {
            "dirichlet": [conditions.fixed, np.array(conditions.values)],
            "robin": [robin, conditions.robin[None, robin]],
            "flux": [inlets, inflows[:, inlets]],
        },
    }
    for name in ("dirichlet", "robin", "flux"):  # a number follows the boundary if controls change
        if is_number(value := getattr(keywords, name)):
            settings[name] = float(value)
    if time and isinstance(equation, ParabolicEquation):
        data |= {"source": equation.sources, "target": equation.targets}
        record |= {"time": [float(time.end), time.steps, time.rule], "initial": equation.initial}
    return record


def read_keywords(record: Mapping[str, Any], topology: Topology) -> dict[str, Any]:
    """The keywords that state a saved problem again."""

    time = TimeGrid(*record.get("time", (1.0, 1)))

    def labels(vertices: Array) -> list[Any]:
        return list(topology.labels.of(indices(vertices, topology.n_vertices, "vertices")))

    def data(values: Array) -> Any:
        if len(values) == topology.n_edges:
            return values
        return Sampled(finite(values, (len(values),), "data"), record["mesh"]["intervals"])

    def by_step(items: list[Any]) -> Any:
        return items[0] if len(items) == 1 else Series(items, time.times)

    def by_label(vertices: Array, rows: Array) -> dict[Any, Any]:
        return dict(zip(labels(vertices), map(by_step, rows.T.tolist()), strict=True))

    keywords = {**record["mesh"], "controls": labels(record["controls"])}
    keywords["bounds"] = [
        rows.item(0) if is_uniform(rows) else by_label(record["controls"], rows)
        for rows in record["bounds"]
    ]
    for name, samples in record["data"].items():
        keywords[name] = by_step([data(values) for values in samples])
    for name, (vertices, rows) in record["conditions"].items():
        keywords[name] = by_label(vertices, rows)
    if "time" in record:
        initial = {"mesh": record["mesh"], "values": record["initial"]}
        keywords |= {
            "time": time,
            "initial": Field(read_function(initial, topology)),
        }
    return keywords | record["settings"]
