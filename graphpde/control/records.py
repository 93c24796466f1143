"""A control problem's keywords as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.control.keywords import SOLUTION_KEYWORDS, Keywords
from graphpde.equations.steady import SteadyEquation
from graphpde.fields.records import mesh_record
from graphpde.spaces.data import Sampled
from graphpde.topology import Topology
from graphpde.topology.records import finite, indices


def problem_record(
    keywords: Keywords, equation: SteadyEquation, bounds: tuple[Array, Array]
) -> dict[str, Any]:
    """The problem with all of its data as numbers. A user's own preconditioner is left out."""
    settings = {name: getattr(keywords, name) for name in sorted(SOLUTION_KEYWORDS)}
    settings |= {"beta": float(keywords.beta), "bounds": bounds}
    if keywords.own_preconditioner:
        settings["preconditioner"] = "auto"
    conditions = equation.conditions
    return {
        "settings": settings,
        "mesh": mesh_record(equation.space),
        "data": vars(equation.terms),
        "controls": equation.controls,
        "conditions": {
            "dirichlet": [conditions.fixed, conditions.values],
            "robin": [np.flatnonzero(conditions.robin), conditions.robin[conditions.robin != 0]],
            "flux": [np.flatnonzero(conditions.flux), conditions.flux[conditions.flux != 0]],
        },
    }


def read_keywords(record: Mapping[str, Any], topology: Topology) -> dict[str, Any]:
    """The keywords that state a saved problem again."""

    def labels(vertices: Array) -> list[Any]:
        return list(topology.labels.of(indices(vertices, topology.n_vertices, "vertices")))

    keywords = {**record["settings"], **record["mesh"], "controls": labels(record["controls"])}
    for name, values in record["data"].items():
        keywords[name] = values
        if len(values) != topology.n_edges:
            keywords[name] = Sampled(finite(values, (len(values),), "data"), keywords["intervals"])
    for name, (vertices, values) in record["conditions"].items():
        keywords[name] = dict(zip(labels(vertices), values.tolist(), strict=True))
    return keywords
