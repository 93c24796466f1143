"""Fit factors on a system's parameters to readings at vertices and to totals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.control.fitting import model as plain
from graphpde.control.fitting.calibration import uncertainty
from graphpde.control.fitting.result import Estimate, Fit, Readings
from graphpde.objectives.sensors import readings_in_time
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.timetables import in_steps, match_tables
from graphpde.support import archive
from graphpde.support.arrays import Array, is_number, offsets
from graphpde.support.errors import ProblemError, suggestion
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, reads
from graphpde.systems.groups import NodeGroups, chosen_parameters, moves_species
from graphpde.systems.marching import Run
from graphpde.systems.model import AtNodes, Model, Moment, Scaled, Statement
from graphpde.systems.state import SystemState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Parameter(NamedTuple):
    """The factors on one parameter."""

    name: str
    groups: NodeGroups

    def __len__(self) -> int:
        return len(self.groups)


class SystemModel(plain.Model):
    """A fitting problem for a system. A reading's label is a species, or a species and a vertex."""

    has_sensors_alone = True

    def __init__(
        self,
        system: Any,
        time: TimeGrid,
        names: Any,
        by: Any,
        given: Mapping[str, Any],
        beta: float,
        tol: float | None,
    ) -> None:
        statement: Statement = system._statement
        self.system, self.time, self._beta = system, time, beta
        self.names = chosen_parameters(names, statement, "fit")
        self.groups = groups = NodeGroups.read(by, statement)
        self.factors: list[Any] = [Parameter(name, groups) for name in self.names]
        self._starts = offsets(np.full(len(self.names), len(groups)))
        self.size = int(self._starts[-1])
        self.tol = tol or (1e-8 if self.size <= plain.FEW else 1e-6)
        self.sampled = Model(statement, time)
        self.moving = [name for name in self.names if moves_species(name, statement)]
        for name in self.names:
            self._check(name, statement)
        self.labels, self.picks, columns = _readings(statement, time, given)
        self.times, self.readings = readings_in_time(columns, statement.space.topology, time)
        self.is_read = ~np.isnan(self.readings)
        places = in_steps(self.times, time)
        after = np.ceil(places).astype(int)
        entries = (
            np.r_[1 + places - after, after - places],
            (np.tile(np.arange(len(after)), 2), np.r_[after, after - 1]),
        )
        #: The matrix from the times of the grid to those of the readings.
        self.between = sparse.csr_array(entries, (len(after), time.steps + 1))

    @property
    def beta(self) -> float:
        return self._beta

    def trial(self, x: Array) -> SystemTrial:
        return SystemTrial(self, x)

    def _check(self, name: str, statement: Statement) -> None:
        if name in self.moving:
            if self.groups.labels or not is_number(statement.parameters[name]):
                raise ProblemError(
                    f"{name!r} is a keyword of a species, and can be fitted only as one number; "
                    "give it a number, as in diffusion='D' or flux={label: 'q'}, and leave out by="
                )
            is_zero = not statement.parameters[name]
        elif own := self.sampled.data.get(name):
            is_zero = not (own.changes or np.any(own.first))
        else:
            raise ProblemError(f"no rate reads the parameter {name!r}, so it cannot be fitted")
        if is_zero:
            raise ProblemError(f"{name} is 0, and no factor changes that; give it a first guess")


class SystemTrial(plain.Trial):
    """The system solved for one vector `x` of the logarithms of its factors."""

    model: SystemModel

    def __init__(self, model: SystemModel, x: Array) -> None:
        self.model, self.x = model, x
        parts = zip(model.names, model.split(np.exp(x)), strict=True)
        self.factors = factors = {name: model.groups.at_nodes(part) for name, part in parts}
        sampled = model.sampled
        if moved := {x: float(factors[x] * model.system.parameters[x]) for x in model.moving}:
            sampled = Model(model.system.replace(**moved)._statement, model.time)
        scaled = [name for name in model.names if name not in moved]
        self._sampled = sampled.adjusted(lambda _, data: {x: factors[x] * data[x] for x in scaled})
        picked = np.empty((model.time.steps + 1, len(model.labels)))
        picked[0] = model.picks @ sampled.initial.ravel()

        def visit(step: int, stage: int, moment: Moment, state: Array) -> None:
            if stage == model.time.order - 1:
                picked[step + 1] = model.picks @ state.ravel()

        self._run = Run(self._sampled, visit)
        self.predicted = model.between @ picked
        self._residuals = np.where(model.is_read, self.predicted - model.readings, 0.0)

    @cached_property
    def misfit(self) -> float:
        return self.model.time.step * float((self._residuals**2).sum()) / 2

    @cached_property
    def gradient(self) -> Array:
        """The gradient by the adjoint, or by differences if a keyword of a species is fitted."""
        model = self.model
        if model.moving:
            jacobian = self.jacobian(is_final=True)
            assert jacobian is not None
            return (
                np.sqrt(model.time.step) * self._residuals[model.is_read] @ jacobian
                + model.beta * self.x
            )
        loads = model.time.step * (model.between.T @ self._residuals)
        slopes = {name: np.zeros(self._sampled.initial.shape[1]) for name in model.names}

        def seed(step: int, stage: int, moment: Moment, state: Array) -> Array | None:
            is_read = stage == model.time.order - 1 and loads[step + 1].any()
            return (loads[step + 1] @ model.picks).reshape(state.shape) if is_read else None

        def collect(step: int, moment: Moment, by_name: Mapping[str, Array]) -> None:
            for name in slopes.keys() & by_name.keys():
                slopes[name] += by_name[name] * moment.data[name]

        self._run.backwards(model.names, seed, collect)
        by_factor = np.hstack(
            [model.groups.collected(slopes[x] / self.factors[x]) for x in model.names]
        )
        return np.exp(self.x) * by_factor + model.beta * self.x

    def parameters(self) -> dict[str, Any]:
        """Return the fitted parameters as data."""
        model = self.model
        found: dict[str, Any] = {}
        for name, factor in self.factors.items():
            own = model.sampled.data.get(name)
            if own is None or not own.changes:
                value = factor * (model.system.parameters[name] if own is None else own.first)
                found[name] = AtNodes(value) if np.ndim(value) else float(value)
            else:
                found[name] = Scaled(model.system.parameters[name], factor)
        return found

    @cached_property
    def _compared(self) -> list[tuple[Array, Array]]:
        values = self.predicted[self.model.is_read]
        return [(np.full(len(values), np.sqrt(self.model.time.step)), values)]

    def _has_cheap_adjoints(self, count: int) -> bool:
        return False


class SystemFit(Fit):
    """A `Fit` of a system's parameters. Its `state` is a `SystemState`, with the fitted system."""

    state: Any

    @property
    def coefficients(self) -> dict[str, Any]:
        return {x.name: self.state.system.parameters[x.name] for x in self._estimates}

    def plot(self, ax: Axes | PathLike | None = None) -> Axes:
        from graphpde.plotting.readings import draw_readings

        assert self._readings is not None
        labels, values, predicted, *_ = self._readings
        state = self.state
        curves = [
            state[x[0]].at_vertices([x[1]])[:, 0] if isinstance(x, tuple) else state.totals[x]
            for x in labels
        ]  # type: ignore[index]
        names = [x if isinstance(x, str) else f"{x[0]} at {x[1]}" for x in labels]  # type: ignore[index]
        return draw_readings(
            names, values, predicted, self.times, (state.times, np.column_stack(curves)), ax
        )

    def save(self, path: PathLike) -> None:
        if is_picture(path):
            self.plot(path)
            return
        archive.write(path, "system fit", self.state._contents() | {"parts": self._parts()})

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("system fit", state=self.state, parts=self._parts())

    @property
    def _times(self) -> Array:
        return self.state.times


def result_of(trial: SystemTrial, steps: int) -> SystemFit:
    """Return the fit that a trial stands for."""
    model = trial.model
    errors, is_open = uncertainty(trial)
    estimates = []
    for k, (name, factors) in enumerate(
        zip(model.names, model.split(np.exp(trial.x)), strict=True)
    ):
        own = None if errors is None else factors * model.split(errors)[k]
        estimates.append(
            Estimate(name, model.groups.labels, factors, own, model.split(is_open)[k], [])
        )
    readings = Readings(model.labels, model.readings, trial.predicted, model.times)
    state = model.system.replace(**trial.parameters()).solve(model.time, progress=False)
    return SystemFit(estimates, readings, state, trial.objective, steps)


@reads("system fit")
def read_fit(state: SystemState, parts: Mapping[str, Any]) -> SystemFit:
    """Rebuild a fit from its state and the rest of its record."""
    estimates = [Estimate(**x) for x in parts["estimates"]]
    figures = float(parts["objective"]), int(parts["iterations"])
    return SystemFit(estimates, Readings(**parts["readings"]), state, *figures)  # type: ignore[arg-type]


def _readings(
    statement: Statement, time: TimeGrid, given: Mapping[str, Any]
) -> tuple[list[Hashable], sparse.csr_array, list[tuple[str, Any, int]]]:
    """Return the readings' labels, the matrix that picks them from a flat state, and their data."""
    space, species = statement.space, list(statement.species)
    tables: dict[str, dict[Hashable, Any]] = {"sensors": {}, "totals": {}}
    for keyword, by_species in given.items():
        if by_species is not None and not (isinstance(by_species, Mapping) or is_table(by_species)):
            raise ProblemError(
                f"{keyword} must name its species, as in {keyword}={{'I': readings}}"
            )
        for name, readings in () if by_species is None else by_species.items():
            if name not in species:
                raise ProblemError(
                    f"{keyword} names {name!r}, which is not a species; {suggestion(name, species)}"
                )
            if keyword == "totals":
                tables[keyword][name] = readings
            elif hasattr(readings, "keys"):
                tables[keyword] |= {(name, label): own for label, own in readings.items()}
            else:
                raise ProblemError(
                    f"sensors[{name!r}] must name its vertices, as in {{label: readings}}"
                )
    tables = match_tables(tables, time)
    if not (named := tables["sensors"] | tables["totals"]):
        raise ProblemError(
            "there is nothing to fit to; give sensors={species: {label: readings}}, or totals="
        )
    picks = sparse.lil_array((len(named), len(species) * space.n_nodes))
    columns = []
    for row, (label, readings) in enumerate(named.items()):
        if isinstance(label, tuple):
            vertex = int(space.topology.labels.find([label[1]], "sensors")[0])
            picks[
                row,
                (species.index(label[0]) + 1) * space.n_nodes - space.topology.n_vertices + vertex,
            ] = 1.0
            columns.append((f"sensors[{label[0]!r}][{label[1]!r}]", readings, vertex))
        else:
            first = species.index(str(label)) * space.n_nodes
            picks[row, first : first + space.n_nodes] = statement.weights
            columns.append((f"totals[{label!r}]", readings, 0))
    return list(named), picks.tocsr(), columns
