"""Choose the method of a placement, and solve the problem with the chosen controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from graphpde.control.placement import programme
from graphpde.control.placement.by_solves import BySolves
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import search
from graphpde.control.placement.low_rank import LowRank
from graphpde.control.problem import ControlProblem
from graphpde.control.result import ControlResult, Graph
from graphpde.support.arrays import is_integer
from graphpde.support.errors import ProblemError, check_choice, counted
from graphpde.support.progress import Progress

_SLACKS = (1e-4, 1e-8)
_SEARCH = "a search for the places, which may not be the best"
_PROGRAMME = "mixed-integer programming for the places"


def place_controls(
    graph: Graph, count: Any, kind: str, keywords: dict[str, Any]
) -> ControlResult[ControlProblem]:
    """Choose `count` vertices to control, and solve for them. See `MetricGraph.place_controls`."""
    check_choice("kind", kind, ("neumann", "dirichlet"))
    if "sparsity" in keywords or "inputs" in keywords:
        raise ProblemError(
            "place_controls chooses vertices by its own sparsity; leave out sparsity= and inputs="
        )
    candidates = Candidates(graph, kind, keywords)
    if not is_integer(count) or not 1 <= count <= len(candidates):
        raise ProblemError(
            f"k must be a whole number from 1 to {len(candidates)}, the number of candidates, "
            f"not {count!r}"
        )
    with Progress(keywords.get("progress"), "placing") as bar:
        for sites, method in _choices(candidates, int(count), bar):
            try:
                result = candidates.problem(sorted(sites)).solve()
                return replace(result, methods=(method, *result.methods))
            except ProblemError as error:
                reason = error
    candidates.all.solve()  # this raises if even all candidates together cannot do it
    raise ProblemError(
        f"the search found no {counted(count, 'candidate')} that will do, though all together "
        "would; raise k, or give fewer candidates, among which it can try harder. With its best, "
        f"{reason}"
    )


def _choices(
    candidates: Candidates, count: int, bar: Progress
) -> Iterator[tuple[tuple[int, ...], str]]:
    """Yield choices of sites, each with the name of its method, beginning with the best known.

    The later ones are fallbacks for when a choice cannot meet the state bounds.
    """
    statement = candidates.all._statement
    objective = statement.objective
    is_linear = objective.has_linear_misfit
    may_prove = programme.is_possible(candidates)
    sites: tuple[int, ...] = ()
    if may_prove and is_linear:
        sites, is_proven = _programmed(candidates, count)
        if is_proven:
            yield sites, _PROGRAMME
    if not (objective.equation.time or objective.bounds or statement.reacts or is_linear):
        yield search(LowRank(candidates), count, bar).sites, _SEARCH
        return
    is_hard = objective.bounds and not objective.bounds.penalty
    for slack in _SLACKS if is_hard else _SLACKS[:1]:
        yield (sites := search(BySolves(candidates, slack), count, bar, sites).sites), _SEARCH
    if is_hard and may_prove and not is_linear and (sites := _programmed(candidates, count).sites):
        yield search(BySolves(candidates, _SLACKS[-1]), count, bar, sites).sites, _SEARCH
        yield sites, _SEARCH


def _programmed(candidates: Candidates, count: int) -> programme.Choice:
    choice = programme.best_choice(candidates, count)
    if choice.is_proven and not choice.sites:
        raise ProblemError(
            f"the problem is infeasible: no {count} of the {len(candidates)} candidates can meet "
            "state_bounds, though all together can; raise k, or widen the bounds"
        )
    return choice
