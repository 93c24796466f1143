"""Read data at the nodes of a patch: bounds, prices, inputs and controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphpde.spaces.data.labelled import at_vertices, is_table
from graphpde.spaces.data.sampling import Sampled, by_label, function_in, on_vertices, one_each
from graphpde.spaces.patches.confined import at_patch_nodes
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Border, Patch, Subdomain
from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import ProblemError, listing
from graphpde.topology.cells import PerElement, PerVertex


def for_patch(data: Any, name: str, patch: Patch) -> Any:
    """Return labelled data as a dictionary by vertex, side or input, or as an array by edge."""
    if not isinstance(patch, Inputs):
        return at_vertices(data, name, patch.space.topology)
    if is_table(data) and data.ndim == 2 and not set(data.axes[-1]) <= set(patch.names):
        return data.to_numpy()
    return dict(data.items()) if is_table(data) else data


def has_all_vertices(data: Mapping[Any, Any], patch: Patch) -> bool:
    """Return whether a dictionary names every vertex, on a patch with nodes inside the edges."""
    space = patch.space
    has_inner = (
        isinstance(patch, Subdomain) and patch.nodes[0] < space.n_nodes - space.topology.n_vertices
    )
    return has_inner and all(label in data for label in space.topology.labels.names)


def _by_name(
    data: Mapping[Any, Any], name: str, patch: Patch, infinite: bool, default: float
) -> Array:
    """Return nodal values from a dictionary by label, side or input, and else the `default`."""
    topology = patch.space.topology
    data = {key: x for key, x in data.items() if x is not None}
    values = np.full(len(patch.nodes), default)

    def put(places: Array, given: Any, names: Any) -> None:
        if (places < 0).any():
            raise ProblemError(
                f"{name} names {listing(names)}, where there is no control; name controls only"
            )
        values[places] = given

    if isinstance(patch, Inputs):
        for key, given in data.items():
            place = np.array([patch.names.index(key) if key in patch.names else -1])
            put(place, one_each(given, name, 1, lambda _: "for an input", infinite), [key])
        return values
    places = patch.vertex_places()
    for side in [key for key in data if topology.cells and isinstance(key, str)]:
        vertices = Border.read(patch.space, side, name).vertices
        put(
            places[vertices],
            on_vertices(data.pop(side), name, topology, vertices, infinite),
            [side],
        )
    vertices, given = by_label(data, name, topology, infinite)
    put(places[vertices], given, topology.labels.of(vertices[places[vertices] < 0]))
    return values


def _given_at_nodes(
    data: Any, name: str, patch: Patch, infinite: bool = False, default: float = 0.0
) -> Array | None:
    """Return the values at the nodes of a patch, or None if `data` is data on the whole graph."""
    if isinstance(data, Sampled) and data.values.shape == patch.nodes.shape:
        if data.nodes is not None and not np.array_equal(data.nodes, patch.nodes):
            raise ProblemError(
                f"{name} was saved as its values at other controls; to move them, pass it again"
            )
        if data.intervals is None:
            return data.values
    if isinstance(data, Mapping) and (infinite or not has_all_vertices(data, patch)):
        return _by_name(data, name, patch, infinite, default)
    if isinstance(patch, Border):
        return on_vertices(data, name, patch.space.topology, patch.vertices, infinite)
    is_array = isinstance(data, list | tuple | np.ndarray)
    is_array &= isinstance(patch, Inputs) or not isinstance(data, PerVertex | PerElement)
    if is_number(data) or (is_array and np.shape(data) == patch.nodes.shape):
        return one_each(
            data,
            name,
            len(patch.nodes),
            lambda i: f"at the node {patch.labels(np.array([i]))[0]!r}",
            infinite,
        )
    if isinstance(patch, Inputs):
        raise ProblemError(f"{name} must be a number, one for each of the inputs, or a dictionary")
    return None


def _labelled(data: Any, name: str, patch: Patch) -> Any:
    return for_patch(data, name, patch) if is_table(data) or isinstance(data, Mapping) else data


def on_patch_nodes(
    data: Any, name: str, patch: Patch, tighter: np.ufunc | None = None, default: float = 0.0
) -> Array:
    """Return data, or one value for each node, at the nodes of a patch.

    For a bound, which may be infinite, `tighter` chooses between the two values at a jump. Other
    data keeps its integral there. Only the elements of the patch count.
    """
    space = patch.space
    data = _labelled(data, name, patch)
    if (values := _given_at_nodes(data, name, patch, tighter is not None, default)) is not None:
        return values
    assert isinstance(patch, Subdomain)
    if tighter is None:
        function = function_in(data, space.topology, name)
        return at_patch_nodes(function, patch) if function else read_density(data, name, patch)[0]
    samples = space.at_nodes(data, name, infinite=True)
    if not space.jumps or patch.inside.all():
        return space.meshed.envelope(samples, tighter)[patch.nodes]
    elements, chosen = patch.elements
    values = np.full(space.n_nodes, default)
    tighter.at(values, elements.corners, space.meshed.per_corner(samples)[chosen])
    return values[patch.nodes]


class Density(NamedTuple):
    """Data that is integrated over a patch, such as a price or an input.

    `values` are those at the patch's nodes. Data that jumps also has `by_corner`: its values at
    the corners of all elements, which are 0 outside the patch.
    """

    values: Array
    by_corner: Array | None = None

    def load(self, patch: Patch) -> Array:
        """Return the density's integral against the basis function of each node of the patch."""
        if self.by_corner is None:
            return patch.mass @ self.values
        return patch.space.meshed.elements.corner_load(self.by_corner)[patch.nodes]


def read_density(data: Any, name: str, patch: Patch) -> Density:
    """Interpret data, or one value for each node, as a density on a patch."""
    space = patch.space
    data = _labelled(data, name, patch)
    if (values := _given_at_nodes(data, name, patch)) is not None:
        return Density(values)
    assert isinstance(patch, Subdomain)
    samples = space.source(data, name)
    if space.is_continuous(samples):
        return Density(space.meshed.function_of(samples).values[patch.nodes])
    return Density(patch.node_values(samples), patch.cut_off(samples))


def at_all_corners(densities: Sequence[Density], patch: Patch) -> Array | None:
    """Return `Density.by_corner` for each of some densities, or None if none of them jumps."""
    if all(x.by_corner is None for x in densities):
        return None
    assert isinstance(patch, Subdomain)
    corners = patch.space.meshed.elements.corners
    return np.array(
        [patch.cut_off(patch.extended(x)[corners]) if own is None else own for x, own in densities]
    )


def edge_values(data: Any, name: str, patch: Patch) -> Array | None:
    """Return a bound's value on each edge of a network, if it was given by edge."""
    if _given_at_nodes(data, name, patch, infinite=True) is not None:
        return None
    samples = patch.space.at_nodes(data, name, infinite=True)
    return samples if len(samples) == patch.space.topology.n_edges else None


def read_inputs(base: Patch, given: Any) -> Inputs:
    """Interpret the keyword ``inputs``."""
    given = dict(given.items()) if is_table(given) else given
    if not isinstance(given, Mapping | list | tuple | np.ndarray) or not len(given):
        raise ProblemError("inputs must be a list of fields as data, or a dictionary of named ones")
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    fields = [read_density(data, f"inputs[{name!r}]", base) for name, data in named.items()]
    rows = np.array([x.values for x in fields])
    return Inputs(base.space, base, tuple(named), rows, at_all_corners(fields, base))
