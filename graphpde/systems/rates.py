"""The formulas of a system as programs: their values, and their derivatives at a state.

``neighbours(X)`` is the one operation that is not local. Each distinct X gets a *slot*: a further
input, whose value is the matrix of contacts times X.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.formulas.derivatives import Symbolic
from graphpde.formulas.parsing import parse
from graphpde.formulas.programs import DIVIDE, Program, ProgramBuilder, Programs
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.systems.contacts import Contacts

NEIGHBOURS = ("neighbours", "neighbors")
TIME = "t"


class Scope(NamedTuple):
    """The names that a formula may read, besides the time."""

    species: tuple[str, ...]
    definitions: tuple[tuple[str, str], ...]  # the parameters that are formulas
    data: tuple[str, ...]  # the other parameters, and the graph's attributes
    has_contacts: bool


class Formulas:
    """Some formulas in a scope. The first `inputs` are the species, and the next is the time.

    The *rows* of a derivative are the arguments of the `slots`, and then the formulas.
    """

    def __init__(self, scope: Scope, texts: Sequence[tuple[str, str]]) -> None:
        """Parse the texts, each of which comes with the words for it in messages."""
        self.scope = scope
        self._terms = terms = Symbolic((*scope.species, TIME))
        self._defined: dict[str, Any] = {}
        self._arguments: dict[Any, str] = {}
        self._path: list[str] = []
        results = [self._add(text, what) for what, text in texts]
        self.inputs = terms.inputs
        self.slots = [self.inputs.index(name) for name in self._arguments.values()]
        self.data = {name: k for k, name in enumerate(self.inputs) if name in scope.data}
        self._rows = [*self._arguments, *results]
        self._count = len(terms)
        builder, numbers = terms.built(self._rows)
        self.arguments = [builder.programs([x]) for x in numbers[: len(self.slots)]]
        self.values = builder.programs(numbers[len(self.slots) :])
        self.divisors = _divisors(self.values.program, {*range(len(scope.species)), *self.slots})
        self._derivatives: dict[tuple[str, ...], tuple[list[tuple[int, int]], Programs]] = {}
        self._lock = Lock()

    def derivatives(self, more: tuple[str, ...]) -> tuple[list[tuple[int, int]], Programs]:
        """Return the pairs (row, input) whose derivatives are not 0, and the program for those.

        The inputs are the species, the slots, and `more` by name.
        """
        with self._lock:
            if more not in self._derivatives:
                by = [*range(len(self.scope.species)), *self.slots]
                by += [self.data[name] for name in more if name in self.data]
                slopes = {
                    (row, k): slope
                    for k in by
                    for row, slope in enumerate(
                        self._terms.derivatives(self._rows, self.inputs[k], self._count)
                    )
                    if slope != 0
                }
                builder, numbers = self._terms.built(list(slopes.values()))
                self._derivatives[more] = list(slopes), builder.programs(numbers)
            return self._derivatives[more]

    def with_own_slopes(self) -> tuple[ProgramBuilder, list[int], list[int]]:
        """Return the operations, the rates, and the derivative of each rate by its own species."""
        with self._lock:
            rates = self._rows[len(self.slots) :]
            slopes = [
                self._terms.derivatives([rate], name, self._count)[0]
                for rate, name in zip(rates, self.scope.species, strict=True)
            ]
            builder, numbers = self._terms.built([*rates, *slopes])
        return builder, numbers[: len(rates)], numbers[len(rates) :]

    def _add(self, text: str, what: str) -> Any:
        scope = self.scope
        known = [*scope.species, *dict(scope.definitions), *scope.data, TIME]
        formula = parse(text, known, what, NEIGHBOURS)
        if not scope.has_contacts and any(x.operation in NEIGHBOURS for x in formula.terms):
            raise ProblemError(
                f"{what} reads neighbours(...), which is for a system at the vertices; give "
                "on='vertices', or let the species move by diffusion="
            )
        return self._terms.add(formula, self._named, dict.fromkeys(NEIGHBOURS, self._slot))

    def _named(self, name: str) -> Any:
        definitions = dict(self.scope.definitions)
        if name not in definitions:
            return self._terms.input(name)
        if name in self._path:
            circle = " → ".join([*self._path[self._path.index(name) :], name])
            raise ProblemError(
                f"the parameters depend on each other in a circle, {circle}; give one of them a "
                "value"
            )
        if name not in self._defined:
            self._path.append(name)
            self._defined[name] = self._add(definitions[name], f"the parameter {name!r}")
            self._path.pop()
        return self._defined[name]

    def _slot(self, argument: Any) -> Any:
        return self._terms.input(self._arguments.setdefault(argument, f"#{len(self._arguments)}"))


def _divisors(program: Program, moving: set[int]) -> Programs:
    """Return the program for all divisors that depend on some `moving` inputs."""
    reads, operations = program.inputs_read(), program.operations
    divisors = {x for x in operations[operations[:, 0] == DIVIDE, 2].tolist() if reads[x] & moving}
    first = program.inputs + len(program.constants)
    count = max([first - 1, *divisors]) + 1 - first
    return Programs(program._replace(operations=program.operations[:count]), sorted(divisors))


@lru_cache(maxsize=64)
def formulas_in(scope: Scope, texts: tuple[tuple[str, str], ...]) -> Formulas:
    """Return the `Formulas`, which systems with other values of their parameters share."""
    return Formulas(scope, texts)


class Evaluation:
    """Some formulas at one state, which has a row for each species."""

    def __init__(
        self,
        formulas: Formulas,
        contacts: Contacts | None,
        state: Array,
        time: float,
        data: Mapping[str, Any],
    ) -> None:
        self.formulas = formulas
        self.contacts: Any = contacts
        self.size = state.shape[1]
        self.inputs = inputs = [*state, time, *[None] * (len(formulas.inputs) - len(state) - 1)]
        for name, place in formulas.data.items():
            inputs[place] = data[name]
        for slot, argument in zip(formulas.slots, formulas.arguments, strict=True):
            inputs[slot] = self.contacts.sums(argument(inputs)[0])  # type: ignore[union-attr]

    def values(self) -> Array:
        """Return a row of values for each formula."""
        results = self.formulas.values(self.inputs)
        rows = np.empty((len(results), self.size))
        for k, result in enumerate(results):
            rows[k] = result
        return rows

    def linearized(self, more: tuple[str, ...] = ()) -> Linearization:
        """Return the derivatives by the species, and by `more` parameters."""
        places, programs = self.formulas.derivatives(more)
        return Linearization(self, list(zip(places, programs(self.inputs), strict=True)))


class Linearization:
    """The derivative of some formulas at one state. `entries` are pairs ((row, input), slopes)."""

    def __init__(self, at: Evaluation, entries: list[tuple[tuple[int, int], Any]]) -> None:
        self._formulas, self._contacts, self._size = at.formulas, at.contacts, at.size
        self._count = len(at.formulas.scope.species)
        self._by_row: list[list[tuple[int, Any]]] = [
            [] for _ in range(len(at.formulas.slots) + len(at.formulas.values.results))
        ]
        for (row, place), slopes in entries:
            self._by_row[row].append((place, slopes))

    @property
    def local(self) -> dict[tuple[int, int], Any]:
        """The derivative of each formula by each species at the same node, where it is not 0."""
        rows = self._by_row[len(self._formulas.slots) :]
        return {(i, j): x for i, row in enumerate(rows) for j, x in row if j < self._count}

    def times(self, change: Array) -> Array:
        """Return the change of the formulas for a change of the species."""
        changes = dict(enumerate(change))
        rows = np.zeros((len(self._by_row), self._size))
        slots = self._formulas.slots
        for k, entries in enumerate(self._by_row):
            for place, slopes in entries:
                if place in changes:
                    rows[k] += slopes * changes[place]
            if k < len(slots):
                changes[slots[k]] = self._contacts.sums(rows[k])
        return rows[len(slots) :]

    def transposed(self, weights: Array) -> tuple[Array, dict[str, Array]]:
        """Return the derivative of Σ weights · formulas by the species, and by each parameter."""
        slots = self._formulas.slots
        totals: dict[int, Any] = {}
        for k in reversed(range(len(self._by_row))):
            if k >= len(slots):
                weight = weights[k - len(slots)]
            elif slots[k] in totals:
                weight = self._contacts.transposed_sums(totals[slots[k]])
            else:
                continue
            for place, slopes in self._by_row[k]:
                totals[place] = (
                    totals[place] + slopes * weight if place in totals else slopes * weight
                )
        by_species = np.zeros((self._count, self._size))
        for k in range(self._count):
            by_species[k] = totals.get(k, 0.0)
        return by_species, {x: totals[k] for x, k in self._formulas.data.items() if k in totals}

    def matrix(self) -> sparse.csr_array:
        """Return the derivative by the species as one matrix, with a block for each pair."""
        size, slots = self._size, self._formulas.slots
        width = self._count * size
        changes = {
            k: sparse.eye_array(size, width, k=k * size, format="csr") for k in range(self._count)
        }
        rows = []
        for k, entries in enumerate(self._by_row):
            rows.append(sparse.csr_array((size, width)))
            for place, slopes in entries:
                if place in changes:
                    rows[k] += sparse.diags_array(slopes + np.zeros(size)) @ changes[place]
            if k < len(slots):
                changes[slots[k]] = self._contacts.matrix @ rows[k]
        return sparse.vstack(rows[len(slots) :], "csr")
