"""Space-time finite elements, against manufactured optima and against time stepping."""

import pickle

import meshio
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import graphpde as gp
from tests.helpers.campaign import in_campaign, keep_first

CUBIC = Polynomial.fromroots([0, 0.25, -1])
PI = np.pi


def solve(graph, steps, **keywords):
    time = gp.TimeGrid(1.0, steps)
    return graph.distributed_control(time=time, discretization="space-time", **keywords)


def star():
    return gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)])


def manufactured(shape, eigenvalue):
    """The state is sin(t)·shape and the adjoint (t − 1)·shape, for an eigenfunction `shape`."""
    beta, sparsity, high = 0.1, 0.1, 5.0

    def state(p):
        return np.sin(p.t) * shape(p)

    def adjoint(p):
        return (p.t - 1) * shape(p)

    def control(p):
        a = adjoint(p)
        return np.clip((np.clip(a, -sparsity, sparsity) - a) / beta, -high, high)

    def source(p):
        return np.cos(p.t) * shape(p) + eigenvalue * state(p) + CUBIC(state(p)) - control(p)

    def target(p):
        return state(p) + shape(p) - (eigenvalue + CUBIC.deriv()(state(p))) * adjoint(p)

    data = {"beta": beta, "sparsity": sparsity, "bounds": (-high, high), "reaction": CUBIC}
    return state, data | {"source": source, "target": target, "dirichlet": 0}


@pytest.mark.parametrize("name", ["line", in_campaign("square"), "network"])
def test_the_state_has_order_two(name):
    shape, eigenvalue = {
        "line": (lambda p: np.sin(PI * p.x), PI**2),
        "square": (lambda p: np.sin(PI * p.x) * np.sin(PI * p.y), 2 * PI**2),
        "network": (lambda p: np.cos(PI * p.s / 2), PI**2 / 4),
    }[name]
    state, data = manufactured(shape, eigenvalue)
    errors = []
    for n in (8, 16, 32):
        mesh = {"intervals": n} if name == "network" else {}
        graph = star() if mesh else gp.GridGraph((n + 1,) * (1 + (name == "square")))
        result = solve(graph, n, **data, **mesh)
        exact = graph.field(state, time=gp.TimeGrid(1.0, n), **mesh)
        errors.append(np.sqrt(np.mean((result.state.values - exact.values) ** 2)))
    assert np.log2(errors[1] / errors[2]) > 1.85


def bump(p):
    return np.sin(3 * p.x + p.t)


CASES = {
    "flux and robin": (lambda n: gp.GridGraph((n + 1,)), {"flux": 0.5, "robin": 2.0}),
    "moving ends": (
        lambda n: gp.GridGraph((n + 1,)),
        {"dirichlet": lambda p: p.t * p.x, "diffusion": lambda p: 1 + p.x, "potential": 2.0},
    ),
    "regions": (
        lambda n: gp.GridGraph((n + 1,)),
        {"controls": lambda p: p.x < 0.5, "observe": lambda p: p.x > 0.25, "initial": 0.3},
    ),
    "moving bounds": (
        lambda n: gp.GridGraph((n + 1,)),
        {"bounds": (None, lambda p: p.t + p.x), "boundary_reaction": Polynomial([0, 1, 0, 1])},
    ),
    "network": (
        lambda n: gp.MetricGraph.from_edges(
            [(0, 1), (1, 2), (2, 0), (2, 3), (3, 3), (1, 4)], [1, 0.5, 0.7, 0.4, 1.2, 0.3]
        ),
        {"target": [1, 0, 2, 1, -1, 0], "flux": {4: 0.3}, "dirichlet": {0: 0.0}, "robin": {2: 1}},
    ),
}


@pytest.mark.parametrize("name", keep_first(1, CASES))
@pytest.mark.parametrize(("n", "refine"), [(64, 0), in_campaign(16, 4)])
def test_the_objective_is_that_of_time_stepping(name, n, refine):
    build, keywords = CASES[name]
    data = {"beta": 1e-2, "sparsity": 0.02, "target": bump, "reaction": CUBIC} | keywords

    def mesh(n):
        return {"intervals": n} if name == "network" else {}

    coarse, fine = (
        build(64).distributed_control(time=gp.TimeGrid(1.0, k), **data, **mesh(64)).objective
        for k in (20, 40)
    )
    result = solve(build(n), n, refine=refine, **data, **mesh(n))
    assert result.objective == pytest.approx(2 * fine - coarse, rel=5e-3)


@pytest.mark.parametrize("refine", [0, 1])
def test_sides_of_a_mesh_and_a_cube(refine):
    data = {"beta": 1e-2, "target": bump, "dirichlet": {"left": 0.0}, "flux": {"right": 0.3}}
    line = solve(gp.GridGraph((65,)), 64, **data).objective
    grid = gp.GridGraph((13, 3), element="P1")
    assert solve(grid, 12, refine=refine, **data).objective == pytest.approx(line, rel=0.03)
    if not refine:
        cube = solve(gp.GridGraph((13, 3, 3)), 12, **data)
        assert cube.objective == pytest.approx(line, rel=0.05)


SPARSE = {"beta": 1e-3, "sparsity": 0.02, "bounds": (-1, 2), "reaction": CUBIC}


@pytest.fixture(scope="module", params=["square", "network", "adapted square", "adapted network"])
def result(request):
    refine = 2 * ("adapted" in request.param)
    if "square" in request.param:
        return solve(gp.GridGraph((5, 5)), 4, target=bump, refine=refine, **SPARSE)
    return solve(star(), 6, target=[1.0, 0.0, -0.5], intervals=4, refine=refine, **SPARSE)


def test_the_control_is_zero_exactly_where_the_adjoint_is_small(result):
    control, means = result.control.values, result.adjoint.means()
    assert np.array_equal(control == 0, abs(means) <= SPARSE["sparsity"])
    assert 0 < len(result.support) < len(control)
    assert -1 <= control.min() < control.max() <= 2


def test_multigrid_agrees_with_a_factorization(result):
    direct = result.problem.solve(solver="direct")
    assert direct.objective == pytest.approx(result.objective, rel=1e-6)


def test_saving_and_pickling(result, tmp_path):
    result.save(tmp_path / "result.gpde")
    for copy in (gp.load(tmp_path / "result.gpde"), pickle.loads(pickle.dumps(result.state))):
        state = getattr(copy, "state", copy)
        assert np.array_equal(state.at_time(0.37).values, result.state.at_time(0.37).values)
    copy = gp.load(tmp_path / "result.gpde")
    assert np.array_equal(copy.control.values, result.control.values)
    assert (copy.meshes, copy.objective) == (result.meshes, result.objective)


def test_exports(result, tmp_path):
    result.export(tmp_path / "whole.vtu")
    mesh = meshio.read(tmp_path / "whole.vtu")
    assert np.array_equal(mesh.cell_data["control"][0], result.control.values)
    result.export(tmp_path / "slices.pvd")
    assert (tmp_path / "slices.pvd").read_text().count("<DataSet") == len(result.state.times)


def test_refinement_is_conforming(result):
    """Linear functions have no residual inside a mesh without hanging points."""
    space = result.state._space
    residual = space.matrix(1.0, 0.0) @ space.times + space.time_derivative() @ space.times
    assert residual == pytest.approx(space.matrix(0.0, 1.0).sum(axis=1))
    corners = np.sort(space.mesh.corners, axis=1)
    faces = np.vstack([np.delete(corners, j, axis=1) for j in range(corners.shape[1])])
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    centres = space.mesh.points[space.mesh.copies][faces[counts == 1]].mean(axis=1)
    assert np.isclose(centres, centres.round()).any(axis=1).all()


def test_relabelling_a_network_changes_little():
    data = {"beta": 1e-2, "intervals": 32, "target": [1.0, 0.0, -0.5]}
    flipped = gp.MetricGraph.from_edges([("a", "c"), ("c", "b"), ("d", "c")])
    objectives = [solve(graph, 32, **data).objective for graph in (star(), flipped)]
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"regularization": "H1"}, "regularization"),
        ({"state_bounds": (0, 1)}, "state_bounds"),
        ({"refine": -1}, "refine"),
        ({"time": None}, "time"),
    ],
)
def test_what_it_refuses(keywords, message):
    data = {"beta": 1.0, "time": gp.TimeGrid(1, 2), "discretization": "space-time"} | keywords
    with pytest.raises(gp.ProblemError, match=message):
        gp.GridGraph((4, 4)).distributed_control(**data)


def test_a_slice_has_no_flux(result):
    with pytest.raises(gp.ProblemError, match="time steps"):
        result.state[2].flux()


def test_too_few_steps_are_an_error():
    with pytest.raises(gp.ConvergenceError, match="limit"):
        solve(gp.GridGraph((5, 5)), 4, target=bump, max_iterations=1, **SPARSE)
