"""Choose a few vertices to control from many candidates."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_integer, largest
from graphpde.control.problem import ControlProblem
from graphpde.control.result import ControlResult, Graph
from graphpde.equations.conditions import Conditions
from graphpde.errors import ConvergenceError, ProblemError, check_choice
from graphpde.objectives.objective import Point
from graphpde.objectives.sensors import Sensors
from graphpde.progress import Progress
from graphpde.spaces import space_on
from graphpde.spaces.data.sampling import find_vertices
from graphpde.spaces.data.time import check_time
from graphpde.spaces.patches.patch import Border

_POOL = 4  # times as many vertices as are wanted are taken from the sparsity path
_ROUNDS = 12
_MOVES = 100


def place_controls(
    graph: Graph, count: Any, kind: str, keywords: dict[str, Any]
) -> ControlResult[ControlProblem]:
    """See `MetricGraph.place_controls`."""
    check_choice("kind", kind, ("neumann", "dirichlet"))
    if "sparsity" in keywords or "inputs" in keywords:
        raise ProblemError(
            "place_controls chooses vertices by its own sparsity; leave out sparsity= and inputs="
        )
    search = _Search(graph, kind, keywords)
    if not is_integer(count) or not 1 <= count <= len(search.vertices):
        raise ProblemError(
            f"k must be a whole number from 1 to {len(search.vertices)}, the number of candidates, "
            f"not {count!r}"
        )
    chosen = np.flatnonzero(search.best(count))
    final = keywords | {"controls": Border(search.space, search.vertices[chosen])}
    if keywords.get("bounds") is not None:
        final["bounds"] = [side[..., chosen] for side in search.bounds]
    return ControlProblem(graph, kind, final).solve()


class _Search:
    """All candidates are inflows, and one that is left out has the bounds (0, 0).

    A Dirichlet control of 0 would still hold the state, so it too is placed as an inflow, whose
    cost is about that of the value that it causes.
    """

    def __init__(self, graph: Graph, kind: str, keywords: dict[str, Any]) -> None:
        points = _candidates(graph, keywords)
        stated = ControlProblem(graph, kind, keywords | {"controls": points})
        self.space = points.space
        self.vertices = points.vertices
        self.bounds = stated.bounds
        self._problem = stated
        self._open = stated.bounds
        if kind == "dirichlet":
            nodes = stated.equation.nodes
            response = 1 / np.median(nodes.operator.diagonal()[nodes.controlled])
            inflows = {
                "controls": points,
                "bounds": None,
                "beta": max(stated.beta * response**2, 1e-12),
            }
            self._problem = ControlProblem(graph, "neumann", keywords | inflows)
            self._open = self._problem.bounds

    def best(self, count: int) -> Array:
        """Follow the path to a pool, thin that, and exchange vertices for as long as it helps."""
        chosen, value = self._thinned(self._path(count), count)
        if self._curvatures is not None:
            chosen, value = min((chosen, value), self._greedy(count), key=lambda pair: pair[1])
        tried = chosen.copy()
        for _ in range(_ROUNDS):
            gains = np.where(tried, 0.0, self._gains(self._solved(chosen)))
            fresh = np.argsort(-gains)[: max(count // 2, 3)]
            pool = chosen.copy()
            pool[fresh] = tried[fresh] = True
            other, other_value = self._thinned(pool, count)
            if other_value < value * (1 - 1e-9 * np.sign(value)):
                chosen = other
                value = other_value
                tried = other.copy()
        return self._slid(chosen)

    def _greedy(self, count: int) -> tuple[Array, float]:
        """Add the vertex that would do most alone. For a single source, that is the best."""
        chosen = np.zeros(len(self.vertices), bool)
        for _ in range(count):
            chosen[np.where(chosen, -1, self._gains(self._solved(chosen))).argmax()] = True
        return chosen, self._solved(chosen).value

    @cached_property
    def _curvatures(self) -> Array | None:
        """The Hessian's diagonal, by an adjoint for each reading, if those are all that counts.

        Without it, a weak source next to a sensor would outshine the true one farther off.
        """
        statement = self._problem._statement
        objective = statement.objective
        equation = objective.equation
        is_plain = not (
            equation.time or equation.balance or statement.semilinear or objective.bounds
        )
        terms = objective.state_terms[1:]
        if not is_plain or equation.terms.observe.any() or [type(x) for x in terms] != [Sensors]:
            return None
        on_states, _, weight, *_ = objective.quadratics[0]
        diagonal = objective.cost.row_sums.copy()
        for k, factor in enumerate(weight.diagonal()):
            diagonal += factor * equation.backward(on_states[[k]].toarray()) ** 2
        return np.where(diagonal > 0, diagonal, np.inf)

    def _slid(self, chosen: Array) -> Array:
        """Move single controls to neighbouring candidates, while that helps and `_MOVES` last."""
        topology = self.space.topology
        result = self._solved(chosen)
        left = _MOVES
        waiting = np.flatnonzero(chosen).tolist()
        while waiting and left > 0:
            here = waiting.pop(0)
            vertex = self.vertices[here]
            gains = self._gains(result)
            around = np.r_[
                topology.heads[topology.tails == vertex], topology.tails[topology.heads == vertex]
            ]
            near = np.flatnonzero(np.isin(self.vertices, around) & ~chosen)
            for there in near[np.argsort(-gains[near])[:3]]:
                other = chosen.copy()
                left = left - 1
                other[[here, there]] = False, True
                try:
                    moved = self._solved(other)
                except ProblemError:  # as where the state bounds can no longer be met
                    continue
                if moved.value < result.value - 1e-9 * abs(result.value):
                    chosen = other
                    result = moved
                    waiting.append(there)
                    break
        return chosen

    def _solved(self, chosen: Array | bool, sparsity: float = 0.0) -> Point:
        low, high = self._open
        if sparsity:  # a vertex must be free to do nothing
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        bounds = np.where(chosen, low, 0), np.where(chosen, high, 0)
        case = self._problem.replace(bounds=bounds, sparsity=sparsity, tol=1e-6)
        found = case._nodal.optimize(case._monitor(Progress(False, "")))
        if found.failure:
            raise ConvergenceError(case._explained(found))
        return found.point._replace(gradient=case._nodal.slopes(found.point))

    def _amounts(self, result: Point) -> Array:
        """How much each vertex does."""
        return (self._problem._nodal.objective.cost.rows(result.control) ** 2).sum(axis=0)

    def _gains(self, result: Point) -> Array:
        """How steeply the objective would fall with each."""
        slopes = self._problem._nodal.objective.cost.rows(result.gradient)
        low, high = self._open
        slopes = np.where(np.where(slopes < 0, high > 0, low < 0), slopes, 0.0)
        return (slopes**2).sum(axis=0) / (1.0 if self._curvatures is None else self._curvatures)

    def _path(self, count: int) -> Array:
        """Lower the sparsity from where no control acts, and gather those that do."""
        problem = self._problem
        pool = np.zeros(len(self.vertices), bool)
        objective = problem._statement.linear_at(np.zeros(problem.equation.n_controls))
        sparsity = largest(objective.origin.gradient) / objective.cost.tau or 1.0
        for _ in range(40):
            sparsity *= 0.7
            pool |= (amounts := self._amounts(self._solved(True, sparsity))) > 0
            if np.count_nonzero(amounts) >= min(_POOL * count, len(pool)):
                break
        pool[np.argsort(-amounts)[:count]] = True
        return pool

    def _thinned(self, pool: Array, count: int) -> tuple[Array, float]:
        """Drop the vertices that do least, a few at a time, while the others take over."""
        pool = pool.copy()
        while True:
            try:
                result = self._solved(pool)
            except ProblemError as error:
                raise ProblemError(f"with {pool.sum()} of the candidates, {error}") from None
            if (spare := pool.sum() - count) == 0:
                return pool, result.value
            pool[
                np.argsort(np.where(pool, self._amounts(result), np.inf))[: max(spare // 8, 1)]
            ] = False


def _candidates(graph: Graph, keywords: dict[str, Any]) -> Border:
    """Separate points; by default, all vertices without a fixed value."""
    topology = graph.topology
    space = space_on(topology, keywords.get("intervals"), keywords.get("h"))
    if keywords.get("controls") is not None:
        vertices = (
            find_vertices(keywords["controls"], "controls", topology)
            if callable(keywords["controls"])
            else Border.read(space, keywords["controls"], "controls").vertices
        )
    else:
        fixed = Conditions.read(
            space, keywords.get("dirichlet"), None, None, time=check_time(keywords.get("time"))
        ).fixed
        vertices = np.setdiff1d(np.arange(topology.n_vertices), fixed)
    return Border(space, vertices)
