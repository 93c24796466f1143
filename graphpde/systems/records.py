"""A system as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.time import TimeGrid
from graphpde.support import archive
from graphpde.support.errors import ProblemError
from graphpde.support.extras import optional
from graphpde.systems.model import AtNodes, Model, Scaled, Statement
from graphpde.systems.species import Species
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement, PerVertex
from graphpde.topology.records import finite, indices

_ARRAYS: dict[str, type] = {"by vertex": PerVertex, "by element": PerElement}


@dataclass(frozen=True)
class Unsaved:
    """Stands for data that was a function, and could not be saved as its values."""

    def __call__(self, points: Any) -> Any:
        raise ProblemError(
            "the data was a function, which cannot be saved; to solve again, pass it again"
        )


def statement_record(statement: Statement, time: TimeGrid | None) -> dict[str, Any]:
    """Return the formulas and the data. With a `time`, steady functions become values."""
    model = Model(statement, time) if time else None
    sampled = {name: x.first for name, x in model.data.items() if not x.changes} if model else {}
    species = {}
    for k, (name, own) in enumerate(statement.species.items()):
        known = {"initial": model.initial[k]} if model else {}
        species[name] = [own.rate, {x: _record(y, known.get(x)) for x, y in own._data.items()}]
    arcs: Any = statement.contacts and statement.contacts.matrix.tocoo()
    return {
        "species": species,
        "parameters": {
            name: _record(x, sampled.get(name)) for name, x in statement.parameters.items()
        },
        "on": "vertices" if statement.is_on_vertices else "edges",
        "contacts": None if arcs is None else [arcs.col, arcs.row, arcs.data],
        "intervals": None
        if statement.is_on_vertices
        else statement.space.keywords().get("intervals"),
    }


def read_keywords(record: Mapping[str, Any], topology: Topology) -> dict[str, Any]:
    """Return the keywords of `MetricGraph.system` that state a saved system again."""
    species = {
        name: Species(rate, **{x: _read(y) for x, y in data.items()})
        for name, (rate, data) in record["species"].items()
    }
    contacts = None
    if record["contacts"] is not None:
        size = topology.n_vertices
        tails, heads = (indices(x, size, "contacts") for x in record["contacts"][:2])
        contacts = sparse.coo_array(
            (finite(record["contacts"][2], tails.shape, "contacts"), (tails, heads)), (size, size)
        )
    parameters = {name: _read(x) for name, x in record["parameters"].items()}
    return {"species": species, "parameters": parameters, "contacts": contacts} | {
        x: record[x] for x in ("on", "intervals")
    }


def _record(data: Any, at_nodes: Any) -> list[Any]:
    """Return the kind of some data, and its contents. Its values `at_nodes` may be known."""
    if isinstance(data, Scaled):
        return ["scaled", [_record(data.data, None), data.factor]]
    if isinstance(data, AtNodes):
        return ["at nodes", data.values]
    if is_table(data) and data.ndim == 1:
        if data.index.dtype.kind == "f":  # the index may have times
            return ["series", [np.asarray(data.index), np.asarray(data, float)]]
        data = data.to_dict()
    for kind, array in _ARRAYS.items():
        if isinstance(data, array):
            return [kind, np.asarray(data)]
    if isinstance(data, Mapping) and archive.can_store(pairs := [list(x) for x in data.items()]):
        return ["by label", pairs]
    if not is_table(data) and archive.can_store(data):
        return ["plain", data]
    return ["unsaved", None] if at_nodes is None else ["at nodes", at_nodes]


def _read(record: list[Any]) -> Any:
    kind, contents = record
    if kind in _ARRAYS:
        return np.asarray(contents, float).view(_ARRAYS[kind])
    if kind == "series":
        return optional("pandas", "a saved series").Series(contents[1], contents[0])
    if kind == "scaled":
        return Scaled(_read(contents[0]), finite(contents[1], np.shape(contents[1]), "data"))
    if kind == "at nodes":
        return AtNodes(finite(contents, np.shape(contents), "data"))
    readers: dict[str, Any] = {"plain": lambda x: x, "by label": dict}
    return Unsaved() if kind == "unsaved" else readers[kind](contents)
