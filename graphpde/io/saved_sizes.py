"""Check the sizes that a saved file claims, before anything of those sizes is built."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from graphpde.support.errors import GraphError

_SPARE = 10**5


def check_sizes(kind: str, contents: dict[str, Any], size: int) -> None:
    """Raise if a file of `size` unpacked bytes claims more values than it can hold.

    Two cases are exempt, and limited only by memory: a grid alone, which is saved as its shape, and
    a function on a part of the domain, which has values only there.
    """
    parts = list(_parts(contents))
    records = [part for part in parts if isinstance(part, dict)]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    claims = [
        ("empty rows", sum(math.prod(takewhile(bool, x.shape)) for x in arrays if not x.size))
    ]
    if kind != "graph" and not (kind == "field" and any("patch" in x for x in records)):
        claims += _claims(contents)
    for what, count in claims:
        if count > _SPARE + size:
            raise GraphError(
                f"it claims {count:,.0f} {what} and is too short for their values, so it is "
                "damaged; save it again"
            )


def _claims(contents: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Yield the numbers of values that the grid, the meshes and the time steps call for."""
    graph = contents["graph"]
    vertices = float(len(graph["mesh"]["points"] if "mesh" in graph else graph.get("labels", ())))
    if "grid" in graph:
        mask = graph["grid"]["mask"]
        vertices = np.prod(graph["grid"]["shape"], dtype=float) if mask is None else mask.sum()
    yield "vertices", vertices
    for record in _parts([part for name, part in contents.items() if name != "graph"]):
        mesh = record.get("mesh", record.get("base")) if isinstance(record, dict) else None
        if not isinstance(mesh, dict):
            continue
        nodes = vertices
        if not isinstance(mesh.get("intervals"), str | None):
            edges = len(graph.get("tails", ()))
            inner = np.asarray(mesh["intervals"], float) - 1
            nodes += inner.sum() if inner.ndim else edges * inner
        yield "nodes", nodes
        if "time" in record:
            yield "nodes in all its time steps", nodes * float(record["time"][1])


def _parts(part: Any) -> Iterator[dict[Any, Any] | np.ndarray]:
    """Yield all the dictionaries and arrays in a tree."""
    if isinstance(part, dict | np.ndarray):
        yield part
    if isinstance(part, dict | list | tuple):
        for child in part.values() if isinstance(part, dict) else part:
            if not isinstance(child, str | int | float | None):
                yield from _parts(child)
