"""Run EPANET's hydraulics, and state water quality problems on its flows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.fields import Field
from graphpde.graphs import MetricGraph
from graphpde.spaces import space_on
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.parcels.function import Parcels, Profiles
from graphpde.support.arrays import Array, frozen, is_number
from graphpde.support.errors import ProblemError, counted, listing, logger
from graphpde.water.flows import STAGNANT, Flows, flows_in_steps, mean_matrix
from graphpde.water.model import DAY, Model
from graphpde.water.sources import MeanSource, as_conditions, mean_sources
from graphpde.water.toolkit import clock, opened

_DRIFT = 0.05  # the share of a tank's greatest volume by which a period may fail to close
_FASTEST_DECAY = 1e-2  # per second; a greater rate was probably meant per day


def hydraulics(model_or_path: Any, duration: float | None = None, step: float = 300) -> Hydraulics:
    """Run EPANET on a water network, and return its flows for problems of water quality.

    This needs WNTR, which the extra ``water`` installs. The model is not changed.

    Parameters
    ----------
    model_or_path : wntr.network.WaterNetworkModel, str, path or file
        A WNTR model or an EPANET ``.inp`` file, in any units.
    duration : float, optional
        The seconds to simulate; by default the model's own duration.
    step : float, default 300
        The length of a time step, in seconds. Each step has the mean of EPANET's flows, and
        EPANET's own steps are made no longer than this.

    Returns
    -------
    Hydraulics

    Raises
    ------
    GraphError
        If EPANET cannot read the model.
    ProblemError
        If the hydraulics fail or do not balance.
    """
    step = _seconds("step", step)
    with opened(model_or_path) as project:
        if duration is None and not project.duration:
            raise ProblemError(
                "the model's own duration is 0; give the seconds to simulate, as in duration=86400 "
                "(on the command line, --hours 24)"
            )
        duration = _seconds("duration", project.duration if duration is None else duration)
        time = TimeGrid(duration, _whole_steps(duration, step))
        model = Model.read(project)
        run = project.run(duration, step)
    has_demand = mean_matrix(run, step) @ run.demands > 1e-3 * STAGNANT
    has_demand[:, model.tanks.vertices] = has_demand[:, model.reservoirs] = False
    flows = Flows(*map(frozen, flows_in_steps(model, run, step)))
    sources = list(mean_sources(model, run, step))
    return Hydraulics(MetricGraph(model.topology), time, model, flows, sources, has_demand)


@dataclass(frozen=True, eq=False, repr=False)
class Hydraulics:
    """The time-dependent flows of a water network. Get them from `graphpde.hydraulics`.

    `chemical`, `age` and `trace` return plain dictionaries of keywords, for ``graph.solve`` and for
    every control, placement and fit. Concentrations are in mg/L and doses in g/s. All other
    quantities are in SI units.

    Attributes
    ----------
    graph : MetricGraph
        The network, with EPANET's names as its labels. A pump or a valve is an edge without volume.
    time : TimeGrid
        The steps for which the flows are known.
    taps : list of str
        The junctions that have a demand at some time.
    """

    graph: MetricGraph
    time: TimeGrid
    _model: Model
    _flows: Flows
    _sources: list[MeanSource]
    _has_demand: Array

    @property
    def taps(self) -> list[Hashable]:
        return list(self._labels(np.flatnonzero(self._has_demand.any(axis=0))))

    def chemical(self, decay: float | None = None) -> dict[str, Any]:
        """Return the keywords for a chemical, such as chlorine, in mg/L.

        They have the model's initial values, sources, and first-order bulk, wall and tank rates.

        Parameters
        ----------
        decay : float, optional
            One rate of decay per second for all pipes and tanks, in place of the model's rates.

        Returns
        -------
        dict
        """
        model = self._model
        if decay is None:
            potential, rates = self._own_decay, -model.tanks.growth
        else:
            potential, rates = (
                _checked(decay) * model.areas,
                np.full(len(model.tanks.vertices), decay),
            )
        keywords = self._keywords(model.initial * (model.quality != "AGE"))
        values, doses = as_conditions(model, self._sources)
        keywords["dirichlet"] |= values
        keywords["potential"] = potential
        if rates.any():
            keywords["robin"] = self._by_tank(rates * self._mean_volumes)
        return keywords | ({"flux": doses} if doses else {})

    def age(self) -> dict[str, Any]:
        """Return the keywords for the age of the water, in seconds.

        The water starts with the age 0, unless the EPANET model simulates age and has initial
        values.

        Returns
        -------
        dict
        """
        model = self._model
        keywords = self._keywords(model.initial * (model.quality == "AGE")) | {
            "source": model.areas
        }
        return keywords | (
            {"flux": self._by_tank(self._mean_volumes)} if "storage" in keywords else {}
        )

    def trace(self, vertex: Hashable) -> dict[str, Any]:
        """Return the keywords for the percentage of the water that has passed a vertex.

        Parameters
        ----------
        vertex : label
            The reservoir, tank or junction to trace.

        Returns
        -------
        dict
        """
        topology = self._model.topology
        keywords = self._keywords(np.zeros(topology.n_vertices))
        keywords["dirichlet"] |= dict.fromkeys(
            self._labels(topology.labels.find(vertex, "trace")), 100.0
        )
        return keywords

    def last(self, period: float, hold: int = 1) -> Hydraulics:
        """Return the end of the simulation, such as its last day, as a repeating period.

        The result's `time` is periodic, so its keywords have no initial values.

        Parameters
        ----------
        period : float
            The length of the period, in seconds.
        hold : int, default 1
            The steps for which a control keeps its value, as in `TimeGrid`.

        Returns
        -------
        Hydraulics
        """
        if _seconds("period", period) > self.time.end:
            raise ProblemError(
                f"the hydraulics last {self.time.end:g} s, which is less than the period; run them "
                "with a longer duration"
            )
        steps = _whole_steps(_seconds("period", period), round(self.time.step))
        flows = Flows(*(frozen(x[-steps:].copy()) for x in self._flows))
        drift = np.minimum(flows.final_volumes[-1], self._model.tanks.brims) - flows.volumes[0]
        if (is_open := abs(drift) > _DRIFT * flows.volumes.max(axis=0)).any():
            logger.warning(
                f"the tanks {listing(self._labels(self._model.tanks.vertices[is_open]))} do not "
                f"end the last {clock(steps * self.time.step)} at the level at which they began, "
                "so the real flows do not repeat; run the hydraulics for longer, or choose "
                "another period"
            )
        return replace(
            self,
            time=TimeGrid(steps * self.time.step, steps, periodic=True, hold=hold),
            _flows=flows,
            _sources=[x._replace(means=x.means[-steps:]) for x in self._sources],
            _has_demand=self._has_demand[-steps:],
        )

    def __repr__(self) -> str:
        model, time = self._model, self.time
        return (
            f"<Hydraulics: {counted(int(model.diameters.astype(bool).sum()), 'pipe')}, "
            f"{counted(len(model.tanks.vertices), 'tank')}, {counted(len(self.taps), 'tap')}; "
            f"{counted(time.steps, 'step')} of {time.step:g} s{', periodic' * time.periodic}>"
        )

    def _keywords(self, initial: Array) -> dict[str, Any]:
        """Return the keywords that all problems share, for some initial values at the vertices."""
        model = self._model
        topology, reservoirs = model.topology, model.reservoirs
        keywords = {
            "time": self.time,
            "intervals": "exact",
            "flow": self._flows.along,
            "diffusion": 0.0,
            "capacity": model.areas,
            "dirichlet": dict(
                zip(self._labels(reservoirs), initial[reservoirs].tolist(), strict=True)
            ),
        }
        if len(model.tanks.vertices):
            keywords["storage"] = self._by_tank(self._flows.volumes)
        in_pipes = initial[topology.heads]  # as EPANET fills them
        if not self.time.periodic and (in_pipes.any() or np.delete(initial, reservoirs).any()):
            profiles = Profiles.constant(in_pipes)
            keywords["initial"] = Field(
                Parcels(space_on(topology, "exact"), initial, lambda: profiles)
            )
        return keywords

    @cached_property
    def _own_decay(self) -> Array:
        """The potential of the model's own reactions in the pipes."""
        model = self._model
        rates = {"bulk": model.bulk, "wall": model.wall, "tank": model.tanks.growth}
        cure = "give one first-order rate as decay=, or add a reaction= and a number of intervals"
        for name, own in rates.items():
            if own.any() and model.orders[name] != 1:
                raise ProblemError(
                    f"the model's {name} reaction has the order {model.orders[name]:g}, and only "
                    f"the first order is linear; {cure}"
                )
        if model.limit and (model.bulk.any() or model.tanks.growth.any()):
            raise ProblemError(f"the model's reactions have a LIMITING POTENTIAL; {cure}")
        return frozen(-model.areas * (model.bulk + model.wall_rates(self._flows.along)))

    @cached_property
    def _mean_volumes(self) -> Array:
        """The logarithmic mean of each tank's volume in each step, which makes its rates exact."""
        _, first, last = self._flows
        growth = np.maximum(last / first - 1, 1e-13 - 1)
        return first * np.divide(
            growth, np.log1p(growth), out=np.ones(first.shape), where=growth != 0
        )

    def _by_tank(self, rows: Array) -> dict[Hashable, Array]:
        tanks = self._model.tanks
        labels = self._labels(tanks.vertices)
        for label, mixing in zip(labels, tanks.mixing, strict=True):
            if mixing != "MIXED":
                raise ProblemError(
                    f"the tank {label!r} has the mixing model {mixing}, and here a tank is well "
                    "mixed; make it MIXED in the model"
                )
        return dict(zip(labels, rows.T.copy(), strict=True))

    def _labels(self, vertices: Array) -> tuple[Any, ...]:
        return self._model.topology.labels.of(vertices)


def _seconds(name: str, value: Any) -> int:
    seconds = value.total_seconds() if hasattr(value, "total_seconds") else value
    if not (is_number(seconds) and 1 <= seconds < 2**31 and seconds == int(seconds)):
        raise ProblemError(f"{name} must be a whole number of seconds, 1 or more, not {value!r}")
    return int(seconds)


def _whole_steps(duration: int, step: int) -> int:
    if duration % step:
        raise ProblemError(
            f"{duration} s is not a whole number of steps of {step} s; give "
            f"{duration + -duration % step} s, or another step"
        )
    return duration // step


def _checked(decay: Any) -> float:
    if not (is_number(decay) and 0 <= decay < np.inf):
        raise ProblemError(
            f"decay must be a rate per second, 0 or more, not {decay!r:.60}. EPANET's bulk "
            "coefficient −0.5 per day is decay=0.5 / 86400"
        )
    if decay > _FASTEST_DECAY:
        logger.warning(
            f"decay={decay:g} is per second, so it halves the chemical in {np.log(2) / decay:.2g} "
            f"s; for that rate per day, give decay={decay:g} / {DAY:g}"
        )
    return float(decay)
