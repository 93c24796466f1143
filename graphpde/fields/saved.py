"""Rebuild fields from their records in a saved file or a pickle."""

from __future__ import annotations

from typing import Any

from graphpde.fields.field import Field
from graphpde.fields.fluxes import Carriers
from graphpde.fields.plug_flow import PlugFlowField
from graphpde.fields.recording import Recording
from graphpde.fields.records import read_function
from graphpde.fields.spacetime import SpaceTimeField
from graphpde.fields.timed import StepField, TimeField
from graphpde.spaces import space_on
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.patches.projected import Projected
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.portable import Packed, reads, unpack
from graphpde.topology import Topology
from graphpde.topology.domains.cylinder import Cylinder
from graphpde.topology.records import finite, indices, require


def read_field(record: dict[str, Any], topology: Topology, like: Field | None = None) -> Field:
    """Rebuild a field from its record.

    For a later frame of a time-dependent field, `like` is the first frame, whose space and
    coefficients it shares.
    """
    if "cylinder" in record:
        return read_on_cylinder(record, read_space_time(record, topology))
    if "history" in record:
        return PlugFlowField.read(record, topology)
    if "traces" in record:
        times = finite(record["times"], (len(record["times"]),), "times")
        vertices = indices(record["traces"][0], topology.n_vertices, "vertices")
        shape = len(times), len(vertices)
        _, traces, inflows = record["traces"]
        inflows = None if inflows is None else finite(inflows, shape, "traces")
        last = read_field(record["last"], topology)
        return Recording(times, last, vertices, finite(traces, shape, "traces"), inflows)
    if "frames" in record:
        first = read_field(record["frames"][0], topology)
        frames = [first, *(read_field(x, topology, first) for x in record["frames"][1:])]
        kind = StepField if record.get("stepwise") else TimeField
        field = kind(finite(record["times"], (len(frames),), "times"), frames)
        if "velocity" in record:
            shape = len(frames), first.space.n_nodes
            field._velocity = finite(record["velocity"], shape, "velocities").copy
        if "energy" in record:
            field._energy = finite(record["energy"], (len(frames),), "energies").copy
        return field
    flux = record["flux"]
    flux = None if flux is None else finite(flux, (topology.n_vertices,), "fluxes")
    saved = record.get("carriers", like._carriers if like else None)
    carriers = Carriers(*saved) if isinstance(saved, list) else saved
    return Field(
        read_function(record["function"], topology, like.space if like else None), flux, carriers
    )


def read_space_time(record: dict[str, Any], topology: Topology) -> SpaceTime:
    base = space_on(topology.simplicial, **record["base"])
    time = TimeGrid(*record["time"])
    if record["cylinder"] is None:
        return SpaceTime.over(base, time)
    mesh = Cylinder(**record["cylinder"])
    count = len(mesh.simplices)
    size = len(mesh.points)
    finite(mesh.points, (size, base.dimension + 1), "points")
    for numbers, limit in (
        (mesh.simplices.ravel(), size),
        (mesh.unknowns, size),
        (mesh.roots, len(base.meshed.elements.corners)),
    ):
        indices(numbers, limit, "simplices")
    require(
        mesh.simplices.shape == (count, base.dimension + 2) and len(mesh.unknowns) == size,
        "simplices",
    )
    require(len(mesh.roots) == len(mesh.generations) == count, "simplices")
    return SpaceTime(base, time, mesh)


def read_on_cylinder(record: dict[str, Any], space: SpaceTime) -> SpaceTimeField:
    count = len(space.mesh.simplices) if record["constant"] else space.mesh.size
    return SpaceTimeField(
        space, finite(record["values"], (count,), "values"), bool(record["constant"])
    )


@reads("field")
def _unpickled(topology: Topology, record: dict[str, Any], projections: Packed) -> Field:
    """Rebuild a pickled field.

    A variational control gets back its curved bounds, of which the record has only the values.
    """
    restored = read_field(record, topology)
    for frame, projection in zip(restored._whole_frames, unpack(projections) or (), strict=False):
        frame.function = Projected(projection, frame.function.trace)  # type: ignore[attr-defined]
    return restored


@reads("slice")
def _unpickled_slice(topology: Topology, record: dict[str, Any]) -> Field:
    return read_on_cylinder(record, read_space_time(record, topology)).at_time(record["at"])
