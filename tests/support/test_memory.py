"""What does not fit in memory is refused, and unwritten memory is never read."""

import numpy as np
import pytest

import graphpde as gp
from graphpde.support import memory
from tests.helpers.examples import STAR


def test_matrices_too_large_for_the_memory(knot, monkeypatch):
    monkeypatch.setattr(gp.support.memory, "memory_limit", lambda: 1e9)
    problem = knot.control_problem("dirichlet", beta=0.1, intervals=10**7)
    assert problem.solve().residual < 1e-8
    for keywords in ({"solver": "direct"}, {"solver": "minres"}, {"source": lambda p: p.s}):
        with pytest.raises(gp.ProblemError, match="GB of memory"):
            problem.solve(**keywords)


@pytest.mark.parametrize("read", [lambda y: y.values, lambda y: y.integral(), lambda y: y.plot()])
def test_a_mesh_that_fits_only_while_it_is_not_read_is_refused_then(read, monkeypatch):
    monkeypatch.setattr("graphpde.support.memory.memory_limit", lambda: 4e9)
    y = gp.datasets.star(3).solve(source=1, potential=1, intervals=10**8)
    assert y.at_vertices() == pytest.approx(1)
    with pytest.raises(gp.ProblemError, match="GB of memory"):
        read(y)


def test_nothing_is_computed_from_memory_that_was_not_written(monkeypatch):
    """Arithmetic on a signalling NaN gives a warning, and so an error here."""
    empty = np.empty

    def poisoned(*args, **keywords):
        array = empty(*args, **keywords)
        if array.dtype == np.float64:
            array.reshape(-1).view(np.uint64)[:] = 0x7FF0000000000001
        return array

    def solve():
        return STAR.solve(dirichlet=300, initial=301, time=gp.TimeGrid(1, 3)).values

    expected = solve()
    monkeypatch.setattr(np, "empty", poisoned)
    np.testing.assert_array_equal(solve(), expected)


def test_the_memory_limit_of_an_outer_control_group_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/outer/inner\n",
        "sys/fs/cgroup/outer/memory.max": "1000\n",
        "sys/fs/cgroup/outer/inner/memory.max": "max\n",
    }
    assert not list(memory.cgroup_limits(tmp_path))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path)) == [1000]
