"""The result of a fit."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphpde.control.fitting.model import EXACT_FIT
from graphpde.fields import Field, TimeField
from graphpde.fields.export import write_csv
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.time import Series
from graphpde.support import archive
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, counted
from graphpde.support.extras import optional
from graphpde.support.files import PathLike, is_picture, replacing
from graphpde.support.portable import by_record, reads
from graphpde.topology.records import topology_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(NamedTuple):
    """The fitted factors on one coefficient, and its `samples` for each solve or for all."""

    name: str
    groups: list[Hashable] | None
    factors: Array
    errors: Array | None
    is_open: Array
    samples: list[Array]

    def by_group(self, values: Array) -> Any:
        return (
            values.item()
            if self.groups is None
            else dict(zip(self.groups, values.tolist(), strict=True))
        )

    def __str__(self) -> str:
        if len(factors := self.factors) > 1:
            span = f"{factors.min():.4g} to {factors.max():.4g}"
            return f"{self.name} x {span} in {counted(len(factors), 'group')}"
        error = "" if self.errors is None else f" ± {self.errors[0]:.2g}"
        return f"{self.name} x {factors[0]:.6g}{error}"


class Readings(NamedTuple):
    """The readings and the fitted model's predictions of them, with a column for each of `labels`.

    There is a row for each of `times`, or for each step if `times` is None.
    """

    labels: list[Hashable]
    values: Array
    predicted: Array
    times: Array | None = None
    weights: Array | None = None

    @property
    def is_counted(self) -> Array:
        """A mask of the readings that are numbers with a positive weight."""
        return ~np.isnan(self.values) & (True if self.weights is None else self.weights > 0)

    @property
    def error(self) -> float:
        """The root mean square of the residuals that count."""
        residuals = (self.predicted - self.values)[self.is_counted]
        return float(np.sqrt(np.mean(residuals**2))) if len(residuals) else 0.0

    @property
    def are_missed(self) -> bool:
        """Whether the residuals exceed the readings' spread, or are large and smooth in time."""
        is_read = self.is_counted
        values = self.values[is_read]
        weights = np.ones(is_read.shape) if self.weights is None else self.weights
        weights = weights / weights[is_read].mean()
        residuals = np.sqrt(weights) * (self.predicted - self.values)
        error = np.sqrt(np.mean(residuals[is_read] ** 2))
        if error <= EXACT_FIT * abs(values).max():
            return False
        mean = np.average(values, weights=weights[is_read])
        spread = np.sqrt(np.average((values - mean) ** 2, weights=weights[is_read]))
        if not np.ptp(values):
            return bool(error > 0.02 * abs(mean))
        jumps = np.concatenate(
            [np.diff(x[own]) for x, own in zip(residuals.T, is_read.T, strict=True)]
        )
        is_smooth = len(jumps) > 20 and np.mean(jumps**2) < error**2 / 2  # noise has 4 times that
        # The best constant leaves the spread, so a model that does much worse is no fit at all.
        return bool(error > (0.02 if is_smooth else 2) * spread)


class Fit:
    """Coefficients that were fitted to measurements, by `MetricGraph.fit` or `System.fit`.

    Attributes
    ----------
    factors : dict
        The factor of each fitted coefficient. With ``by``, each value is a dictionary from group to
        factor.
    coefficients : dict
        The fitted coefficients, which are the guesses times the factors. You can pass them to
        `MetricGraph.solve`.
    errors : dict or None
        The standard errors of the factors, laid out like `factors`. They exist if at most 40
        factors were fitted, and to sensors alone. They assume that the noise of the readings is
        independent, and of equal size after weighting.
    undetermined : tuple
        The factors that the data does not determine, as names or (name, group). They are detected
        only in a fit of at most 40 factors.
    residuals : dict
        For each sensor, the state minus the reading. In a time-dependent problem each value is an
        array, with NaN where there is no reading.
    times : ndarray
        The times of the residuals. They are the ends of the steps, unless some readings lie between
        the steps or share a time.
    state : Field, TimeField or SystemState
        The solution with the fitted coefficients.
    objective : float
        The misfit plus the regularization.
    iterations : int
        The number of the optimizer's steps.
    """

    def __init__(
        self,
        estimates: list[Estimate],
        readings: Readings | None,
        state: Field,
        objective: float,
        iterations: int,
    ) -> None:
        self._estimates = estimates
        self._readings = readings
        self.state = state
        self.objective = objective
        self.iterations = iterations

    @property
    def factors(self) -> dict[str, Any]:
        return {x.name: x.by_group(x.factors) for x in self._estimates}

    @property
    def errors(self) -> dict[str, Any] | None:
        return {
            x.name: x.by_group(x.errors) for x in self._estimates if x.errors is not None
        } or None

    @property
    def undetermined(self) -> tuple[Any, ...]:
        return tuple(
            x.name if x.groups is None else (x.name, x.groups[k])
            for x in self._estimates
            for k in np.flatnonzero(x.is_open)
        )

    @property
    def coefficients(self) -> dict[str, Any]:
        found = {x.name: [self._as_data(x.name, row) for row in x.samples] for x in self._estimates}
        return {name: x[0] if len(x) == 1 else Series(x, self._times) for name, x in found.items()}

    @property
    def residuals(self) -> dict[Hashable, Any]:
        if (readings := self._readings) is None:
            return {}
        columns = (readings.predicted - readings.values).T
        return dict(
            zip(
                readings.labels,
                columns if len(self._times) else columns[:, 0].tolist(),
                strict=True,
            )
        )

    @property
    def times(self) -> Array:
        own = self._readings.times if self._readings else None
        return self._times[1:] if own is None else own

    def rows(self) -> list[dict[str, Any]]:
        """Return the factors as a table, with one row for each factor.

        Returns
        -------
        list of dict
            Each row has the ``coefficient``, the ``factor``, and whether the factor is
            ``undetermined``. It also has the ``group`` and the standard ``error``, if they exist.
        """
        return [
            {"coefficient": x.name}
            | ({} if x.groups is None else {"group": x.groups[k]})
            | {"factor": factor}
            | ({} if x.errors is None else {"error": float(x.errors[k])})
            | {"undetermined": bool(x.is_open[k])}
            for x in self._estimates
            for k, factor in enumerate(x.factors.tolist())
        ]

    def to_pandas(self) -> Any:
        """Return the table of `rows` as a data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return optional("pandas", "a table").DataFrame(self.rows())

    def export(self, path: PathLike) -> None:
        """Write the table of `rows` to a ``.csv`` file.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file is left intact.
        """
        if Path(path).suffix.lower() != ".csv":
            raise ProblemError("a fit is exported as .csv; for a map, export its state")
        rows = self.rows()
        with replacing(path) as scratch:
            write_csv(scratch, rows, [[(name, [row[name] for row in rows]) for name in rows[0]]])

    def plot(self, ax: Axes | PathLike | None = None) -> Axes:
        """Draw the fitted model against the readings, or the state if there are no sensors.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.

        Returns
        -------
        Axes
        """
        from graphpde.plotting.readings import draw_readings

        if self._readings is None:
            return self.state.plot(ax, label="state")
        labels, values, predicted, *_ = self._readings
        curves = None
        if isinstance(self.state, TimeField):
            curves = self._times, self.state.at_vertices(labels)
        return draw_readings(labels, values, predicted, self.times, curves, ax)

    def save(self, path: PathLike) -> None:
        """Save the fit with its state and graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file is left intact. A name with the
            suffix of a picture saves the picture that `plot` draws.
        """
        if is_picture(path):
            self.plot(path)
            return
        graph = topology_record(self.state.space.topology)
        archive.write(
            path, "fit", {"graph": graph, "state": self.state._record(), "parts": self._parts()}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("fit", state=self.state, parts=self._parts())

    def __repr__(self) -> str:
        parts = [", ".join(map(str, self._estimates)), f"objective {self.objective:.6g}"]
        parts += [f"rms residual {self._readings.error:.3g}"] if self._readings else []
        parts += [f"{len(self.undetermined)} undetermined"] * bool(self.undetermined)
        return f"<Fit: {'; '.join(parts)}>"

    @property
    def _times(self) -> Array:
        return self.state.times if isinstance(self.state, TimeField) else np.empty(0)

    def _parts(self) -> dict[str, Any]:
        return {
            "estimates": [x._asdict() for x in self._estimates],
            "readings": self._readings and self._readings._asdict(),
            "objective": self.objective,
            "iterations": self.iterations,
        }

    def _as_data(self, name: str, samples: Array) -> Any:
        space = self.state.space
        topology = space.topology
        if name == "robin" and len(samples) > topology.n_vertices:
            return Sampled(samples)
        if name == "robin":
            vertices = np.flatnonzero(samples)
            return dict(zip(topology.labels.of(vertices), samples[vertices].tolist(), strict=True))
        return space.shown(samples.copy())


@reads("fit")
def read_fit(state: Field, parts: dict[str, Any]) -> Fit:
    estimates = [Estimate(**x) for x in parts["estimates"]]
    readings = Readings(**parts["readings"]) if parts["readings"] else None
    return Fit(estimates, readings, state, float(parts["objective"]), int(parts["iterations"]))
