"""The water in each pipe as a queue of parcels, which can be filled and drained at both ends.

A parcel does not hold a concentration. It holds the unknown whose value it entered with, and the
times at which its two ends did.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


class Queues(NamedTuple):
    """Doubly linked lists in one pool. A *side* is 0 for the tail of a pipe and 1 for its head."""

    ends: Array  # for each pipe, the parcel at either side, or −1
    links: Array  # for each parcel, its neighbour towards either side, or −1
    volumes: Array
    times: Array  # for each parcel, when the water at either side of it entered
    origins: Array
    pool: Array  # the first parcel that can be used again or −1, and the first never used

    @classmethod
    def empty(cls, pipes: int, parcels: int) -> Queues:
        """Return empty queues, with room for so many parcels. Unused room takes no memory."""
        return cls(
            np.full((pipes, 2), -1, np.int64),
            np.empty((parcels, 2), np.int64),
            np.empty(parcels),
            np.empty((parcels, 2)),
            np.empty(parcels, np.int64),
            np.array([-1, 0], np.int64),
        )


@kernel(inline=True, allocates=False)
def push(
    queues: Queues, edge: int, side: int, volume: float, inner: float, outer: float, origin: int
) -> None:
    """Add a parcel at one side of a pipe, with the times at its `inner` and `outer` end."""
    links, ends, pool = queues.links, queues.ends, queues.pool
    parcel = pool[0]
    if parcel >= 0:
        pool[0] = links[parcel, 0]
    else:
        parcel = pool[1]
        pool[1] += 1
    neighbour = ends[edge, side]
    links[parcel, side], links[parcel, 1 - side] = -1, neighbour
    if neighbour >= 0:
        links[neighbour, side] = parcel
    else:
        ends[edge, 1 - side] = parcel
    ends[edge, side] = parcel
    queues.volumes[parcel], queues.origins[parcel] = volume, origin
    queues.times[parcel, side], queues.times[parcel, 1 - side] = outer, inner


@kernel(inline=True, allocates=False)
def pop(queues: Queues, edge: int, side: int) -> None:
    """Remove the parcel at one side of a pipe."""
    links, ends = queues.links, queues.ends
    parcel = ends[edge, side]
    neighbour = links[parcel, 1 - side]
    ends[edge, side] = neighbour
    if neighbour >= 0:
        links[neighbour, side] = -1
    else:
        ends[edge, 1 - side] = -1
    links[parcel, 0] = queues.pool[0]
    queues.pool[0] = parcel
