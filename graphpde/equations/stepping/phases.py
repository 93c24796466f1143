"""The coefficients of each solve in time. Solves with the same ones share a *phase*."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.equations.conditions import Conditions
from graphpde.errors import ProblemError
from graphpde.spaces import Space
from graphpde.spaces.data.labelled import arranged, at_vertices
from graphpde.spaces.data.time import Clock, TimeGrid, rank_of
from graphpde.spaces.terms import Terms

AT_VERTICES = ("storage", "point_mass")
COEFFICIENTS = ("diffusion", "potential", "advection", "flow", "capacity", "inertia", *AT_VERTICES)


class Phases(NamedTuple):
    """`which` has the number of each solve's phase, and is empty if there is only one."""

    terms: list[Terms]
    conditions: list[Conditions]
    which: Array = np.empty(0, int)

    @classmethod
    def read(
        cls,
        space: Space,
        given: Mapping[str, Any],
        conditions: Conditions,
        time: TimeGrid,
        stages: tuple[float, ...],
        sample: Callable[[dict[str, Any]], Terms],
    ) -> Phases:
        clocks = {name: Clock(name, time, 1, stages) for name in COEFFICIENTS}
        binders = {x: _binder(space, x, given[x], clock) for x, clock in clocks.items()}
        terms = [sample({name: bind() for name, bind in binders.items()})]
        changing = [name for name, clock in clocks.items() if clock.was_read]
        if not changing and not conditions.changing:
            return cls(terms, [conditions])

        terms = []
        own = []
        numbers: dict[Hashable, int] = {}
        by_rows: dict[Hashable, Terms] = {}
        which = np.empty(time.steps * len(stages), int)
        for solve in range(len(which)):
            data = {name: bind() for name, bind in binders.items()}
            rows = _key([data[name] for name in changing])
            if rows is None or (now := by_rows.get(rows)) is None:
                try:
                    now = by_rows[rows] = sample(data)
                except ProblemError as error:
                    moment = time.times[solve // len(stages) + 1]
                    raise ProblemError(f"in the step to t={moment:g}, {error}") from None
            robin = conditions.changing[solve] if conditions.changing else ()
            arrays = [
                getattr(now, name) for name in ("anisotropy", *COEFFICIENTS) if name != "flow"
            ]
            which[solve] = numbers.setdefault(_key([*arrays, *robin]), len(numbers))
            if len(numbers) > len(terms):
                terms.append(now)
                own.append(conditions.at_solve(solve))
                space.require_memory(400 * len(terms), "keeping the factors of all steps")
            for clock in clocks.values():
                clock.advance()
        return cls(terms, own, which) if len(terms) > 1 else cls(terms, own)

    def at_solve(self, number: int) -> Terms:
        return self.terms[self.which[number] if len(self.which) else 0]


def _binder(space: Space, name: str, data: Any, clock: Clock) -> Callable[[], Any]:
    """On cells, an array with several axes has a row for each step only if it is no steady data."""
    topology = space.topology
    is_array = isinstance(data, list | tuple | np.ndarray)
    if space.has_facets and name in ("diffusion", "advection") and _has_parts_in_time(data):
        return lambda: _by_parts(data, clock, ())
    if is_array and space.has_facets and (rank := rank_of(data)) > 1:
        steady = {"diffusion": space.at_cells_or_matrices, "advection": space.wind}
        with suppress(ProblemError):
            steady.get(name, space.at_cells)(data, name)
            return lambda: data
        if name in steady and len(data) in clock.lengths:
            return lambda: clock.bind(data, rank=rank)
        if name in steady:
            return lambda: data
    data = (
        at_vertices(data, name, topology) if name in AT_VERTICES else arranged(data, name, topology)
    )
    return lambda: clock.bind(data)


def _has_parts_in_time(data: Any) -> bool:
    """Whether a vector or a matrix is written out with an entry that may change."""
    return isinstance(data, list | tuple) and any(
        callable(x)
        or hasattr(x, "at_time")
        or getattr(x, "shape", ())[1:] == (1,)
        or _has_parts_in_time(x)
        for x in data[:3]
    )


def _by_parts(data: Any, clock: Clock, place: tuple[int, ...]) -> Any:
    if _has_parts_in_time(data):
        return [_by_parts(part, clock, (*place, k)) for k, part in enumerate(data)]
    return data if getattr(data, "shape", (0, 1))[1:] != (1,) else clock.bind(data, place)


def _key(items: list[Any]) -> Hashable | None:
    """Something that is equal for equal arrays and numbers, and None for anything else."""
    if all(x is None or isinstance(x, np.ndarray | np.generic) for x in items):
        return tuple(x is None or x.tobytes() for x in items)
    return None
