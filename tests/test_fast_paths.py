"""Each fast way to solve gives what the plain way does."""

import numpy as np
import pytest
from scipy import sparse

import graphpde as gp
from graphpde.equations import evolution
from graphpde.equations.stepping.compiled_march import CompiledMarch
from graphpde.equations.stepping.march import March
from graphpde.equations.stepping.modal_march import ModalMarch
from graphpde.linalg.direct import triangular
from graphpde.linalg.direct.chains import ChainSolver
from graphpde.linalg.direct.factorization import lu
from graphpde.linalg.direct.fronts import multifrontal
from graphpde.linalg.incomplete_lu import IncompleteLU
from graphpde.linalg.kronecker import Axis, Kronecker
from graphpde.linalg.laplacian import Laplacian
from graphpde.optimizers import presolve
from graphpde.progress import Progress
from graphpde.solvers import policy
from graphpde.solvers.blocks import BlockSolver
from graphpde.solvers.system import Monitor, NewtonSystem


def tangle(seed=0, alike=False):
    """With a loop, parallel edges and leaves."""
    rng = np.random.default_rng(seed)
    edges = [(k, int(rng.integers(k))) for k in range(1, 30)] + [(3, 3), (4, 9), (4, 9), (7, 20)]
    return gp.MetricGraph.from_edges(edges, 1.0 if alike else rng.uniform(0.1, 3, len(edges)))


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"mass": "lumped"},
        {"advection": 3.0},
        {"observe": np.arange(33) % 3 == 0},
        {"dirichlet": {1: 0.5}, "outflow": {1: 0.2}},
    ],
)
def test_block_factorization_solves_the_newton_system(kind, more):
    rng = np.random.default_rng(1)
    P = tangle().control_problem(
        kind, beta=1e-3, potential=0.5, intervals=1 + np.arange(33) % 7, state_bounds=(0, 1), **more
    )
    objective = P._statement.objective
    size = objective.cost.size
    shape = objective.reference.states.shape
    solve = BlockSolver(objective, Monitor(1e-8, 10, Progress(False, "")))
    for _ in range(2):  # the second keeps the symbolic factorization
        diagonals = rng.random(size), 10 ** rng.uniform(-3, 3, shape)
        vectors = np.zeros(size), rng.normal(size=size), rng.random(size) < 0.8
        system = NewtonSystem(*vectors, *diagonals, rng.normal(size=shape))
        found = solve(system)
        rhs = system.rhs(objective)
        assert found.exact
        np.testing.assert_allclose(
            system.apply(objective, found.step), rhs, atol=1e-9 * abs(rhs).max()
        )


@pytest.mark.parametrize("wind", [None, 50.0])
def test_chains_are_eliminated(wind):
    P = tangle().control_problem(
        "distributed", beta=1.0, potential=1.0, advection=wind, intervals=1 + np.arange(33) % 7
    )
    matrix = P.equation.nodes.block.matrix
    solve = ChainSolver(matrix, wind is None, lu)
    x = np.cos(np.arange(matrix.shape[0]))
    np.testing.assert_allclose(solve(matrix @ x), x, atol=1e-8)
    np.testing.assert_allclose(solve.transposed(matrix.T @ x), x, atol=1e-8)


def test_exact_factors_keep_tiny_shunts():
    topology = tangle().topology
    weights = 10 ** np.random.default_rng(0).uniform(-6, 6, topology.n_edges)
    operator = Laplacian(topology.tails, topology.heads, weights, np.full(30, 1e-9))
    np.testing.assert_allclose(triangular.solve(operator.factors(), operator.shunts), 1, rtol=1e-14)


def test_fronts_solve_a_definite_matrix():
    matrix = Kronecker((Axis(7, 0.1, 1 / 6),) * 3, 1.0, 2.0, False).matrix
    x = np.cos(np.arange(343))
    np.testing.assert_allclose(multifrontal(matrix)(matrix @ x), x, atol=1e-11)


def test_incomplete_factors_are_exact_without_fill():
    matrix = sparse.csr_array(sparse.diags_array([-3.0, 5, -1], offsets=[-1, 0, 1], shape=(9, 9)))
    x = np.cos(np.arange(9))
    np.testing.assert_allclose(IncompleteLU(matrix)(matrix @ x), x)
    np.testing.assert_allclose(IncompleteLU(matrix).transposed(matrix.T @ x), x)


@pytest.mark.parametrize("wind", [(900.0, 500.0, 300.0), (-900.0, 500.0, -300.0)])
def test_a_strong_wind_in_three_dimensions(wind):
    G = gp.GridGraph((27, 27, 27))
    P = G.control_problem("dirichlet", beta=1.0, advection=wind, source=wind[0])
    y = P.state(G.positions[P.equation.nodes.controlled, 0])
    assert P.equation.nodes.solver.method == "incomplete LU"
    np.testing.assert_allclose(y.values, G.positions[:, 0], atol=1e-10)


@pytest.mark.parametrize("lumped", [False, True])
def test_blocks_of_a_grid_operator(lumped):
    axes = (
        Axis(9, 0.1, 1 / 6),
        Axis(6, 0.3, 1 / 6, (True, False)),
        Axis(5, 0.2, 1 / 6, (False, True)),
    )
    operator = Kronecker(axes, 1.5, 2.0, lumped)
    rows, columns = np.arange(0, 270, 2), np.arange(0, 270, 7)
    dense = operator.matrix.toarray()
    np.testing.assert_allclose(
        operator.between(rows, columns).toarray(), dense[rows][:, columns], atol=1e-14
    )
    modes = np.kron(np.kron(*operator.modes[:2]), operator.modes[2])
    np.testing.assert_allclose(
        modes.T @ dense @ modes, np.diag(operator.eigenvalues.ravel()), atol=1e-13
    )


def in_both_ways(monkeypatch, pose, march):
    """The Hessian's product, the gradient and the state, and the same by the plain loops."""
    results = []
    for is_plain in (False, True):
        if is_plain:
            plain = property(lambda x: March(x.stepper, x.by_solve, x.scheme, x.time))
            monkeypatch.setattr(evolution.EvolutionEquation, "march", plain)
        P = pose()
        assert is_plain or isinstance(P.equation.march, march)
        u = np.random.default_rng(0).normal(size=P.equation.control_shape)
        y = P.state(u)
        product = P._statement.objective.hessian(u.ravel())
        results.append([product, P.gradient(u), np.hstack([y.values, y.flux()])])
    for fast, plain in zip(*results, strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-11 * abs(plain).max())


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize(
    "more",
    [
        {"intervals": 9},
        {"intervals": 1 + np.arange(33) % 7, "observe": np.arange(33) % 3 == 0, "mass": "lumped"},
        {"h": 0.2, "advection": 2.0, "flux": {1: lambda p: p.t}, "dirichlet": {2: 0.5}},
        {"h": 0.3, "potential": lambda p: p.s, "source": lambda p: p.t, "robin": {1: 2.0}},
    ],
)
def test_compiled_steps(monkeypatch, order, kind, more):
    G = tangle(alike=more == {"intervals": 9})
    keywords = {
        "beta": 0.1,
        "initial": 1.5,
        "time": gp.TimeGrid(1, 12, rule="trapezoid", order=order),
        **more,
    }
    in_both_ways(monkeypatch, lambda: G.control_problem(kind, **keywords), CompiledMarch)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(45, 40), (13, 12, 11)])
@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("dirichlet", {}),
        ("dirichlet", {"controls": "left", "mass": "lumped"}),
        ("neumann", {}),
        ("neumann", {"controls": "left", "dirichlet": {"right": 1.0}}),
    ],
)
def test_steps_in_the_modes_of_a_grid(monkeypatch, order, shape, kind, more):
    keywords = {
        "beta": 1e-3,
        "potential": 2.0,
        "time": gp.TimeGrid(1, 4, rule="trapezoid", order=order),
        **more,
    }
    G = gp.GridGraph(shape)
    in_both_ways(monkeypatch, lambda: G.control_problem(kind, **keywords), ModalMarch)


def test_iterations_do_not_grow_with_the_steps():
    def iterations(steps):
        result = gp.datasets.l_shape(15).dirichlet_control(
            1e-3, controls=range(0, 80, 5), intervals=16, time=gp.TimeGrid(1, steps)
        )
        return sum(result.linear_iterations)

    assert iterations(400) <= 1.5 * iterations(40)


def test_state_bounds_under_an_inflow_need_no_factorization(monkeypatch):
    def solve(n):
        return gp.GridGraph((n, n)).neumann_control(
            1e-2, potential=1.0, target=lambda p: 1 + np.sin(5 * p.x), state_bounds=(None, 1.0)
        )

    expected = solve(65).objective
    monkeypatch.setattr(policy, "block_order", lambda objective: None)
    monkeypatch.setattr(policy, "direct_seconds", lambda equation: np.inf)
    monkeypatch.setattr(policy, "DENSE_CONTROLS", 0)
    found = solve(65)
    assert max(found.linear_iterations) < 60
    assert found.methods == ("interior point", "CG on the controls")
    assert found.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("source", "is_enough"), [(0.0, True), (1.0, False)])
def test_state_bounds_at_the_vertices_may_be_enough(monkeypatch, source, is_enough):
    P = tangle().control_problem(
        "neumann",
        beta=1e-2,
        controls=range(30),
        potential=0.5,
        source=source,
        target=2.0,
        state_bounds=(None, 1.0),
    )
    calls = []
    monkeypatch.setattr(
        presolve, "lifted", lambda *x, f=presolve.lifted: calls.append(f(*x)) or calls[0]
    )
    found = P.solve()
    assert (calls[0] is not None) == is_enough
    assert found.state.max() <= 1 + 1e-8
    assert found.objective == pytest.approx(P.solve(solver="direct").objective, rel=1e-7)
