"""The optimal control of a system's parameters."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from graphpde.formulas.programs import LESS, LESS_EQUAL, WHERE
from graphpde.optimizers.projected import Budgeted, Found
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import ConvergenceError, ProblemError, listing, warn
from graphpde.systems.groups import NodeGroups, chosen_parameters, moves_species
from graphpde.systems.marching import SCHEMES, Run
from graphpde.systems.model import AtNodes, Model, Moment, Statement
from graphpde.systems.rates import Formulas, formulas_in
from graphpde.systems.stages import Hints, StageError

_MOST_FAILURES = 20  # trials whose time steps fail
_COMPARISONS = LESS, LESS_EQUAL
_FAR = 1e4  # times the first guess


class Steering:
    """The cost of a system as a function of its controls.

    A control vector is the flat form of an array with axes for the holds, the names and the groups.
    """

    def __init__(
        self, statement: Statement, time: TimeGrid, names: Any, by: Any, costs: Mapping[str, Any]
    ) -> None:
        self.statement, self.time = statement, time
        self.names = chosen_parameters(names, statement, "control")
        self.groups = NodeGroups.read(by, statement)
        self.shape = time.steps // time.hold, len(self.names), len(self.groups)
        self._running, self._final = (_formula(statement, *x) for x in costs.items())
        if not (formulas := [x for x in (self._running, self._final) if x]):
            raise ProblemError(
                "there is nothing to minimize; give cost= or final_cost= as a formula"
            )
        self._model = Model(statement, time, *formulas)
        for name in self.names:
            if moves_species(name, statement):
                raise ProblemError(
                    f"{name!r} is a keyword of a species, and a control can only enter the rates; "
                    "add it to a rate, times a parameter that says where it acts"
                )
            if name not in self._model.data:
                raise ProblemError(f"no rate and no cost reads {name!r}, so it cannot be a control")
        #: The integral of each group's own function over the graph.
        self.sizes = statement.weights @ self.groups.spread
        self._hints: Hints | None = None
        self._failures = 0

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The label of each column of the control."""
        if (labels := self.groups.labels) is None:
            return self.names
        return tuple(
            labels if len(self.names) == 1 else ((x, y) for x in self.names for y in labels)
        )

    def by_step(self, control: Array) -> Array:
        """Return a control vector with a row for each step."""
        return control.reshape(self.shape[0], -1).repeat(self.time.hold, axis=0)

    def as_parameters(self, control: Array) -> dict[str, AtNodes]:
        """Return a control vector as the data of its parameters."""
        rows = self.by_step(control).reshape(self.time.steps, *self.shape[1:])
        spread = self.groups.spread.T if self.groups.labels else np.ones((1, 1))
        return {name: AtNodes(rows[:, k] @ spread) for k, name in enumerate(self.names)}

    def region(self, bounds: Any, budget: Any) -> Budgeted:
        """Interpret the keywords ``bounds`` and ``budget``."""
        pairs = self._by_name(bounds, "bounds")
        if not all(x is None or (isinstance(x, tuple | list) and len(x) == 2) for x in pairs):
            raise ProblemError("bounds must be a pair (low, high), or such a pair for each name")
        low, high = (
            self._values([x and x[side] for x in pairs], "bounds", [default] * len(pairs), combine)
            for side, default, combine in ((0, -np.inf, np.max), (1, np.inf, np.min))
        )
        if (is_crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            label = self.labels[int(is_crossed.argmax()) % len(self.labels)]
            raise ProblemError(
                f"the bounds of the control {label!r} cross; give (low, high), low ≤ high"
            )
        weights = np.broadcast_to(self.time.step * self.time.hold * self.sizes, self.shape).ravel()
        if budget is None:
            return Budgeted(low, high, weights)
        if not (is_number(budget) and np.isfinite(budget)):
            raise ProblemError(f"budget must be a finite number, not {budget!r:.60}")
        if (least := float(weights @ low)) > budget + 1e-12 * abs(budget):
            raise ProblemError(
                f"the lower bounds alone need {least:g}, which is more than the budget; raise it"
            )
        return Budgeted(low, high, weights, float(budget))

    def start(self, initial: Any) -> Array:
        """Interpret the keyword ``initial``. By default, a parameter starts from its values."""
        own = [
            np.array(
                [
                    (self.statement.weights * self._model.data[x].at(k, 0.5)) @ self.groups.spread
                    for k in range(self.time.steps if self._model.data[x].changes else 1)
                ]
            )
            / self.sizes
            for x in self.names
        ]
        start = self._values(self._by_name(initial, "initial"), "initial", own, np.mean)
        if not np.isfinite(start).all():
            raise ProblemError("initial, the first guess of the control, must be finite")
        return start

    def tried(self, control: Array) -> tuple[float, Callable[[], Array]]:
        """Do as `evaluate`, but give an infinite cost to a later control whose steps fail."""
        try:
            return self.evaluate(control)
        except StageError as error:
            if self._hints is None:  # no run has succeeded yet
                raise
            self._failures += 1
            if self._failures == _MOST_FAILURES:
                raise ConvergenceError(
                    "the optimizer keeps trying controls for which the time steps fail; give "
                    "bounds=, add a square of the controls to the cost, or use more steps"
                ) from error
            return np.inf, lambda: control

    def advice(self, is_at_limit: bool) -> str:
        """Return what may help a search that has not converged."""
        if self._compares(as_number=False):
            return (
                "the cost has a kink or a jump, where it has no derivative. Make it smooth, as in "
                "max(x, 0)**2 or sqrt(x**2 + 1e-4), or split a control into two positive parts"
            )
        more = "max_iterations or " * is_at_limit
        return f"raise {more}tol, bound the controls, or add a square of them to the cost"

    def warn_if_doubtful(self, found: Found, start: Array, region: Budgeted) -> None:
        """Warn of a search that has stopped only because the cost is flat."""
        costs = [x for x in (self._running, self._final) if x]
        is_free = np.isinf(
            np.where(found.x > 0, np.minimum(region.high, region.budget), region.low)
        )
        is_priced = any(name in x.data for x in costs for name in self.names)
        if not is_priced and (abs(found.x[is_free]) > _FAR * max(abs(start).max(), 1)).any():
            warn(
                f"a control has grown to {abs(found.x).max():.1e}, since it costs nothing; give "
                "bounds= or budget=, or add a square of it to the cost"
            )
        elif self._compares(as_number=True):
            warn(
                "a comparison in the cost has the derivative 0, so the optimizer has ignored it; "
                "make it smooth, as in max(I - 0.4, 0)**2 in place of (I > 0.4)"
            )

    def _compares(self, as_number: bool) -> bool:
        """Return whether a cost compares a species or a control, as abs, min and max do too.

        If it uses the result `as_number`, and not as a condition, the cost has a jump.
        """
        for formulas in filter(None, (self._running, self._final)):
            program = formulas.values.program
            moving = {*range(len(self._model.names)), *formulas.slots}
            moving |= {formulas.data[x] for x in self.names if x in formulas.data}
            codes, reads = program.operations[:, 0], program.inputs_read()
            found = program.registers - len(codes) + np.flatnonzero(np.isin(codes, _COMPARISONS))
            if as_number:
                numbers = np.append(program.operations[codes != WHERE, 1:], program.result)
                found = np.intersect1d(found, numbers)
            if any(reads[x] & moving for x in found):
                return True
        return False

    def evaluate(self, control: Array) -> tuple[float, Callable[[], Array]]:
        """Return the cost, and the function that gives its gradient."""
        rows, hold = control.reshape(self.shape), self.time.hold
        at_nodes = [
            dict(zip(self.names, map(self.groups.at_nodes, row), strict=True)) for row in rows
        ]
        model = self._model.adjusted(lambda step, _: at_nodes[step // hold])
        weights, parts = self.statement.weights, []

        def visit(step: int, stage: int, moment: Moment, state: Array) -> None:
            for formulas, share in self._costs(step, stage):
                with np.errstate(all="ignore"):
                    parts.append(
                        share
                        * float(weights @ model.evaluation(state, moment, formulas).values()[0])
                    )
                if not np.isfinite(parts[-1]):
                    raise StageError(
                        f"the cost is not a finite number at t={moment.time:g}; check its formula"
                    )

        def gradient() -> Array:
            slopes = np.zeros(self.shape)

            def collect(step: int, moment: Moment, by_name: Mapping[str, Array]) -> None:
                for k, name in enumerate(self.names):
                    if name in by_name:
                        slopes[step // hold, k] += self.groups.collected(by_name[name])

            def seed(step: int, stage: int, moment: Moment, state: Array) -> Array | None:
                total = None
                for formulas, share in self._costs(step, stage):
                    linear = model.evaluation(state, moment, formulas).linearized(self.names)
                    by_state, by_name = linear.transposed(share * weights[None])
                    collect(step, moment, by_name)
                    total = by_state if total is None else total + by_state
                return total

            run.backwards(self.names, seed, collect)
            return slopes.ravel()

        run = Run(model, visit, self._hints)
        self._hints = run.hints
        return float(np.sum(parts)), gradient

    def _costs(self, step: int, stage: int) -> list[tuple[Formulas, float]]:
        """Return the costs that a stage counts for, with its weight in the scheme's quadrature."""
        shares = SCHEMES[self.time.order].rows[-1]
        is_last = (step, stage) == (self.time.steps - 1, len(shares) - 1)
        pairs = (
            (self._running, self.time.step * shares[stage]),
            (self._final if is_last else None, 1.0),
        )
        return [(formulas, share) for formulas, share in pairs if formulas]

    def _by_name(self, given: Any, keyword: str) -> list[Any]:
        """Return the part of a keyword for each name. It may be a dictionary by name."""
        if isinstance(given, Mapping) and given.keys() <= set(self.names):
            return [given.get(name) for name in self.names]
        if isinstance(given, np.ndarray) and given.shape[-1:] == (len(self.labels),):
            return np.split(given, len(self.names), axis=-1)
        return [given] * len(self.names)

    def _values(
        self, parts: list[Any], keyword: str, defaults: list[Any], combine: Callable[..., Array]
    ) -> Array:
        """Return a control vector from data for each name, combined over the steps of each hold."""
        rows = np.empty((self.time.steps, *self.shape[1:]))
        labels = self.groups.labels or []
        for k, (part, default) in enumerate(zip(parts, defaults, strict=True)):
            rows[:, k] = default
            try:
                if hasattr(part, "keys"):
                    places = {label: place for place, label in enumerate(labels)}
                    if unknown := [x for x in part.keys() if x not in places]:  # noqa: SIM118
                        raise ProblemError(
                            f"{keyword} names {listing(unknown)}, but the controls are "
                            f"{listing(self.labels)}"
                        )
                    for label, values in part.items():
                        rows[:, k, places[label]] = values
                elif part is not None:
                    rows[:, k] = part
            except ProblemError:
                raise
            except (TypeError, ValueError):
                rows[:] = np.nan
        if np.isnan(rows).any():
            raise ProblemError(
                f"{keyword} must be numbers: one for all, one for each of the {len(self.groups):,} "
                f"groups, a dictionary by group, or a row for each of the {self.time.steps} steps"
            )
        return combine(rows.reshape(self.shape[0], self.time.hold, -1), axis=1).ravel()


def _formula(statement: Statement, keyword: str, text: Any) -> Formulas | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise ProblemError(f"{keyword} is a formula, such as 'I + 4*u**2', not {text!r:.60}")
    return formulas_in(statement.scope, ((keyword, text),))
