"""Choose the method of a placement, and solve the problem with the chosen controls."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from graphpde.control.placement import programme
from graphpde.control.placement.by_products import ByProducts
from graphpde.control.placement.by_programmes import ByProgrammes
from graphpde.control.placement.by_solves import FEW, BySolves
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import Judge, compare_exchanges, search
from graphpde.control.placement.low_rank import LowRank
from graphpde.control.placement.sources import SourceSearch
from graphpde.control.placement.within_bounds import WithinBounds
from graphpde.control.problem import ControlProblem
from graphpde.control.result import ControlResult, Graph, RunnerUp
from graphpde.solvers import policy
from graphpde.support.arrays import is_integer
from graphpde.support.errors import (
    ConvergenceError,
    ProblemError,
    check_choice,
    counted,
    listing,
    logger,
)
from graphpde.support.progress import Progress

_SLACKS = (1e-4, 1e-8)
_RUNNERS_UP = 4
_SEARCH = "a search for the places, which may not be the best"
_PROGRAMME = "mixed-integer programming for the places"


def place_controls(
    graph: Graph, count: Any, kind: str, keywords: dict[str, Any]
) -> ControlResult[ControlProblem]:
    """Choose `count` vertices to control, and solve for them. See `MetricGraph.place_controls`."""
    check_choice("kind", kind, ("neumann", "dirichlet"))
    if "sparsity" in keywords or "inputs" in keywords:
        raise ProblemError(
            "place_controls chooses k single vertices itself; leave out sparsity= and inputs="
        )
    candidates = Candidates(graph, kind, keywords)
    if not is_integer(count) or not 1 <= count <= len(candidates):
        raise ProblemError(
            f"k must be a whole number from 1 to {len(candidates)}, the number of candidates, "
            f"not {count!r}"
        )
    with Progress(keywords.get("progress"), "placing") as bar:
        for sites, judge in _choices(candidates, int(count), bar):
            try:
                return _result(candidates, sites, judge)
            except ProblemError as error:
                reason = error
    candidates.all.solve()  # this raises if even all candidates together cannot do it
    raise ProblemError(
        f"the search found no {counted(count, 'candidate')} for which the problem has a "
        "solution, though it has one with all candidates; raise k, or give fewer candidates, so "
        "that the search is more thorough. With the best choice found, "
        f"{reason}"
    )


def _choices(
    candidates: Candidates, count: int, bar: Progress
) -> Iterator[tuple[tuple[int, ...], Judge | None]]:
    """Yield choices of sites, the best known first. Each has its judge, unless it is proven.

    The later ones are fallbacks for when a choice cannot meet the state bounds.
    """
    objective = candidates.all._statement.objective
    is_linear = objective.has_linear_misfit
    may_prove = programme.is_possible(candidates)
    sites: tuple[int, ...] = ()
    if may_prove and is_linear:
        sites, is_proven = _programmed(candidates, count)
        if is_proven:
            yield sites, None
    for judge in _judges(candidates):
        yield (sites := search(judge, count, bar, sites).sites), judge
    is_hard = objective.bounds and not objective.bounds.penalty
    if is_hard and may_prove and not is_linear and (sites := _programmed(candidates, count).sites):
        judge = BySolves(candidates, _SLACKS[-1])
        yield search(judge, count, bar, sites).sites, judge
        yield sites, judge


def _judges(candidates: Candidates) -> Iterator[Judge]:
    """Yield the judge that suits the problem, and then any stricter one."""
    statement = candidates.all._statement
    objective = statement.objective
    is_quadratic = not (statement.reacts or objective.has_linear_misfit)
    is_plain = is_quadratic and not objective.bounds
    is_inflow = candidates.kind == "neumann" and not statement.reacts
    if is_plain and not objective.equation.time:
        yield LowRank(candidates)
    elif is_plain and _seeks_sources(candidates):
        yield SourceSearch(candidates)
    elif is_plain and is_inflow and len(candidates) > FEW:
        yield ByProducts(candidates)
    elif is_inflow and policy.wants_simplex(objective, statement.keywords.options):
        yield ByProgrammes(candidates)
    elif is_quadratic and not objective.equation.time and WithinBounds.applies(candidates):
        yield WithinBounds(candidates)
    else:
        is_hard = objective.bounds and not objective.bounds.penalty
        yield from (BySolves(candidates, slack) for slack in _SLACKS[: 2 if is_hard else 1])


def _seeks_sources(candidates: Candidates) -> bool:
    """Return whether the controls are inflows that are to explain readings."""
    statement = candidates.all._statement
    is_tracked = statement.objective.equation.observed.any()
    return candidates.kind == "neumann" and len(statement.sensors) > 0 and not is_tracked


def _result(
    candidates: Candidates, sites: tuple[int, ...], judge: Judge | None
) -> ControlResult[ControlProblem]:
    """Solve for a choice. Its runners-up are solved when they are asked for."""
    sites = tuple(sorted(sites))
    results = {sites: candidates.problem(sites).solve()}
    values = {x: judge.values[frozenset(x)] for x in judge.ranked(len(sites))} if judge else {}
    if isinstance(judge, SourceSearch):  # its values are rough, so a near one may be better
        unexplained = candidates.inflows.origin.value
        near = 1.02 * values[sites] + 1e-5 * unexplained
        for other in [x for x, value in values.items() if value <= near and x != sites][
            :_RUNNERS_UP
        ]:
            results[other] = candidates.problem(other).solve(progress=False)
        values |= {x: found.objective for x, found in results.items()}
        sites = min(results, key=values.__getitem__)
    if _seeks_sources(candidates) and sites in values:
        ranked = sorted(values, key=lambda x: (x != sites, values[x]))
        _warn_of_ties(
            [(candidates.labels(x), values[x]) for x in ranked], candidates.inflows.origin.value
        )

    def runners_up() -> tuple[RunnerUp, ...]:
        own = judge or next(_judges(candidates))
        if len(own.ranked(len(sites))) <= _RUNNERS_UP:
            compare_exchanges(own, sites)
        found = []
        for choice in [x for x in own.ranked(len(sites)) if x != sites][:_RUNNERS_UP]:
            with suppress(ProblemError, ConvergenceError):
                other = results.get(choice) or candidates.problem(choice).solve(progress=False)
                found.append(RunnerUp(other.controls, other.objective))
        return tuple(sorted(found, key=lambda x: x.objective))

    methods = (_SEARCH if judge else _PROGRAMME, *results[sites].methods)
    return replace(results[sites], methods=methods, _runners_up=runners_up)


def _warn_of_ties(values: list[tuple[Any, float]], unexplained: float) -> None:
    """Warn of choices that explain the readings nearly as well as the best, which comes first."""
    (best, least), *others = values
    explained = abs(unexplained - least)
    # What the best choice leaves is noise or the model's error, and a like amount proves nothing.
    margin = min(abs(least), 0.01 * explained) + 0.05 * abs(least) + 1e-4 * explained
    if ties := [x[0] if len(x) == 1 else x for x, value in others if value <= least + margin]:
        logger.warning(
            f"the readings hardly tell {listing(best)} from {listing(ties)}; see the result's "
            "runners_up, and add sensors between these places"
        )


def _programmed(candidates: Candidates, count: int) -> programme.Choice:
    choice = programme.best_choice(candidates, count)
    if choice.is_proven and not choice.sites:
        raise ProblemError(
            f"the problem is infeasible: no {count} of the {len(candidates)} candidates can meet "
            "state_bounds, though all together can; raise k, or widen the bounds"
        )
    return choice
