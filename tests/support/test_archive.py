"""Files of every released format open."""

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.paths import SAVED


def test_files_of_format_version_1():
    graph = gp.load(SAVED / "graph-1.gpde")
    assert graph.edges == (("a", (1, 2)), ((1, 2), 3.5))
    assert (graph.lengths.tolist(), graph.edge_attributes["kind"].tolist()) == ([1, 2], ["x", None])
    assert gp.load(SAVED / "field-1.gpde").at(1, 1.0) == pytest.approx(1.0)
    for name in ("steady-1.gpde", "time-1.gpde"):
        result = gp.load(SAVED / name)
        again = result.problem.solve()
        assert again.objective == pytest.approx(result.objective, rel=1e-12)
        np.testing.assert_allclose(again.adjoint, result.adjoint, atol=1e-8)


@pytest.mark.parametrize("name", ["grid", "mesh", "spacetime"])
def test_other_results_of_format_version_1(name):
    result = gp.load(SAVED / f"{name}-1.gpde")
    again = result.problem.solve()
    assert again.objective == pytest.approx(result.objective, rel=1e-7)
    for field in ("control", "state", "adjoint"):
        np.testing.assert_allclose(getattr(again, field), getattr(result, field), atol=1e-5)


def test_files_of_format_version_2():
    result = gp.load(SAVED / "real-2.gpde")
    again = result.problem.solve()
    assert again.objective == pytest.approx(result.objective, rel=1e-9)
    np.testing.assert_allclose(again.state.edge_flux(), result.state.edge_flux(), atol=1e-7)
    recording = gp.load(SAVED / "recording-2.gpde")
    np.testing.assert_allclose(recording.at_vertices(["a"])[:, 0], recording.times)
    assert gp.load(SAVED / "flow-2.gpde").at(0, 0.5) == pytest.approx(np.exp(-0.5))
    wave = gp.load(SAVED / "wave-2.gpde")
    assert wave.state.energy[0] == pytest.approx(2.5 / 2)
    assert wave.problem.solve().objective == pytest.approx(wave.objective)
    assert gp.load(SAVED / "fit-2.gpde").factors == pytest.approx({"potential": 2})


def test_files_of_format_version_3():
    result = gp.load(SAVED / "jumps-3.gpde")
    assert result.problem.solve().objective == pytest.approx(result.objective, rel=1e-9)
    assert result.problem.state(result.control).values == pytest.approx(result.state.values)
