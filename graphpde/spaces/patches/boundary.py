"""Read data on the boundary: fixed values, and densities or totals that flow in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from graphpde.spaces.data.labelled import at_vertices
from graphpde.spaces.data.sampling import Sampled, by_label, function_in, on_vertices
from graphpde.spaces.data.time import TimeGrid, in_time
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.patch import NONE, Border
from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import ProblemError, listing, warn
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.splitting import at_own_vertices


def boundary_loads(part: Border, data: Any, keyword: str, time: TimeGrid | None) -> list[Array]:
    """Return ∫ data φ over a part of the boundary, for the basis function φ of each vertex.

    There is one array for each step, or a single one for all.
    """
    reader = NaturalData(part.rest())
    data = at_vertices(data, keyword, part.space.topology)
    return in_time(data, keyword, time, lambda x: reader.load(x, keyword))


def is_zero(data: Any) -> bool:
    return data is None or (is_number(data) and data == 0)


def _parts(data: Any, keyword: str, taken: Border) -> Iterator[tuple[Border, Any, str]]:
    """Yield the parts of the boundary that `data` is for, each with its data and a name for it."""
    space = taken.space
    topology = space.topology
    if not isinstance(data, Mapping):
        if not len((rest := taken.rest()).vertices):
            reason = (
                "all of it is controlled or fixed"
                if len(topology.boundary)
                else "this graph has none"
            )
            raise ProblemError(
                f"{keyword} is given as data on the boundary, but {reason}; "
                f"name the vertices, as in {keyword}={{label: value}}"
                + (", or narrow controls= or dirichlet= to some sides" if topology.cells else "")
            )
        if keyword != "dirichlet":
            _warn_of_inner_values(data, keyword, rest, taken)
        yield rest, data, keyword
        return
    sides = [key for key in data if topology.cells and isinstance(key, str)]
    for side in sides:
        part = Border.read(space, side, keyword)
        if side not in space.sides:
            if keyword != "dirichlet":
                raise ProblemError(
                    f"{keyword} is a density on the boundary, and {side!r} lies inside; give "
                    f"source=, or an amount for each of the vertices G.regions[{side!r}]"
                )
            yield part, data[side], f"{keyword}[{side!r}]"
            continue
        if np.isin(part.facets, taken.facets).all():
            raise _clash(keyword, [side])
        yield (
            Border.of_facets(space, np.setdiff1d(part.facets, taken.facets)),
            data[side],
            f"{keyword}[{side!r}]",
        )
    vertices, values = by_label({x: data[x] for x in data if x not in sides}, keyword, topology)
    part = Border.of_vertices(space, vertices)
    shared = np.isin(vertices, taken.vertices)
    if (clashes := shared & (part.alone | np.isin(part.facets, taken.facets).any())).any():
        raise _clash(keyword, topology.labels.of(vertices[clashes]))
    yield part, values, keyword


def _warn_of_inner_values(data: Any, keyword: str, part: Border, taken: Border) -> None:
    """Warn if boundary data has values at inner vertices, which are ignored.

    Whoever gives a value for every vertex may have meant it to act at all of them.
    """
    topology = part.space.topology
    if isinstance(data, str) and (name := find_name(topology.vertex_attributes, data)):
        values = np.nan_to_num(at_own_vertices(topology, name))
    elif isinstance(data, list | tuple | np.ndarray) and np.shape(data) == (topology.n_vertices,):
        values = numbers(np.asarray(data))
    else:
        return
    inner = np.setdiff1d(
        np.flatnonzero(values), np.r_[topology.boundary, taken.vertices, part.vertices]
    )
    if len(inner) and not (topology.cells and values[part.vertices].any()):
        warn(
            f"{keyword} acts on the boundary unless it is a dictionary, so its values at "
            f"{listing(topology.labels.of(inner))} were left out; give {{label: value}} for the "
            "vertices at which it should act"
        )


def _clash(keyword: str, names: Any) -> ProblemError:
    return ProblemError(
        f"{keyword} names {listing(names)}, where the value is already controlled or fixed; give "
        "each place one condition (controls= is the whole boundary unless you set it)"
    )


def fixed_values(data: Any, controlled: Border, by_value: bool) -> tuple[Array, Array]:
    """Return the vertices that the ``dirichlet`` data fixes, and their values.

    Where two parts meet, a controlled value wins, and otherwise the later part.
    """
    topology = controlled.space.topology
    if isinstance(data, Sampled):
        values = data.values
    else:
        values = np.full(topology.n_vertices, np.nan)
        for part, own, name in _parts(data, "dirichlet", controlled):
            values[part.vertices] = on_vertices(own, name, topology, part.vertices)
    free = np.isnan(values)
    free[controlled.vertices if by_value else NONE] = True
    return np.flatnonzero(~free), values[~free]


class NaturalData:
    """A sampler of ``robin`` and ``flux`` on the boundary outside the part `held`."""

    def __init__(self, held: Border) -> None:
        self._held = held
        self._space = held.space
        self._facets = held.space.facets()

    def load(self, data: Any, keyword: str = "flux") -> Array:
        """Return the load that an inflow puts on each vertex."""
        control: Any = getattr(data, "function", None)
        is_control = isinstance(control, Confined) and isinstance(control.patch, Border)
        if is_control and control.space.topology.same_network(self._space.topology):
            return control.patch.extended(control.load)  # so that it acts exactly as it did
        at_points, at_facets = self.sample(data, keyword)
        if at_facets.size:
            return at_points + self._facets.load(at_facets)
        return at_points

    def sample(self, data: Any, keyword: str) -> tuple[Array, Array]:
        """Return the data at single vertices, and at the facets' quadrature points, if any."""
        topology = self._space.topology
        facets = self._facets
        shape = len(facets.corners), len(facets.rule.weights)
        at_points = np.zeros(topology.n_vertices)
        at_facets = np.zeros(shape)
        if isinstance(data, Sampled):
            at_points, at_facets = np.split(data.values, [topology.n_vertices])
            if at_facets.size not in (0, shape[0] * shape[1]):
                raise ProblemError(
                    f"{keyword} was saved as its values under another discretization; pass it again"
                )
            return at_points, at_facets.reshape(-1, shape[1])
        for part, own, name in () if is_zero(data) else _parts(data, keyword, self._held):
            if len(part.facets) and (callable(own) or function_in(own, topology, name)):
                # Sampled inside the facets, a function may jump at a corner.
                at_facets[part.facets] = self._space.on_facets(own, name, part.facets)
                continue
            values = np.zeros(topology.n_vertices)
            values[part.vertices] = on_vertices(own, name, topology, part.vertices)
            at_points[part.vertices[part.alone]] = values[part.vertices[part.alone]]
            if len(part.facets):
                at_facets[part.facets] = values[facets.corners[part.facets]] @ facets.rule.shapes.T
        return at_points, at_facets if at_facets.any() else at_facets[:0]
