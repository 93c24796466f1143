"""Simulations of systems, against closed forms and against SciPy."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.integrate import solve_ivp

import graphpde as gp
from graphpde import Species, TimeGrid

CLUB = nx.karate_club_graph()
G = gp.MetricGraph.from_networkx(CLUB)
LINE = gp.MetricGraph.from_edges([("a", "b")])
SIR = {
    "S": Species("-force*S", initial=0.99),
    "I": Species("force*S - g*I", initial=0.01),
    "R": Species("g*I"),
}


def sir(graph=G, **more):
    return graph.system(
        SIR, {"force": "b*neighbours(I)", "b": 0.1, "g": 0.3}, on="vertices", **more
    )


def by_scipy(matrix, times):
    def rates(t, y):
        susceptible, infected = y.reshape(2, -1)
        new = 0.1 * susceptible * (matrix @ infected)
        return np.r_[-new, new - 0.3 * infected]

    start = np.repeat([0.99, 0.01], len(matrix))
    return (
        solve_ivp(rates, times[[0, -1]], start, t_eval=times, rtol=1e-11, atol=1e-13)
        .y[len(matrix) :]
        .T
    )


def one(rate, time, initial=1.0, tol=None, **parameters):
    system = LINE.system({"x": Species(rate, initial=initial)}, parameters, on="vertices")
    return system.solve(time, tol=tol)["x"].at_vertices()[:, 0]


class TestEpidemics:
    @pytest.mark.parametrize("order", [1, 2])
    def test_the_order_of_the_steps(self, order):
        right = by_scipy(nx.to_numpy_array(CLUB, weight=None), np.array([0, 8.0]))[-1]
        errors = [
            abs(sir().solve(TimeGrid(8, n, order=order))["I"][-1].values - right).max()
            for n in (40, 80)
        ]
        assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)

    @pytest.mark.parametrize("kind", ["weights", "networkx", "igraph", "matrix"])
    def test_weighted_and_directed_contacts(self, kind):
        import igraph

        arcs = nx.DiGraph([(a, b, x) for a, b, x in CLUB.edges(data=True)])
        matrix = nx.to_numpy_array(CLUB if kind == "weights" else arcs, range(34))
        contacts = {
            "weights": "weight",
            "networkx": arcs,
            "igraph": igraph.Graph.Weighted_Adjacency(matrix),
            "matrix": nx.to_scipy_sparse_array(arcs, range(34)),
        }[kind]
        y = sir(contacts=contacts).solve(TimeGrid(10, 7), tol=1e-8)
        assert_allclose(y["I"].values, by_scipy(matrix.T, y.times), atol=1e-7)

    def test_the_final_size_on_a_regular_graph(self):
        y = sir(gp.MetricGraph.from_networkx(nx.complete_graph(7))).solve(
            TimeGrid(200, 1), tol=1e-9
        )
        left = optimize.brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.9)
        assert y.totals["S"][-1] == pytest.approx(7 * left, 1e-7)

    @pytest.mark.parametrize(("order", "tol"), [(1, None), (2, None), (1, 1e-3)])
    def test_nobody_is_lost(self, order, tol):
        y = sir().solve(TimeGrid(20, 40, order=order), tol=tol)
        assert_allclose((y["S"] + y["I"] + y["R"]).values, 1, 1e-13)

    @pytest.mark.parametrize("tol", [None, 1e-7])
    def test_a_stiff_exchange_with_the_neighbours_is_the_graph_laplacian(self, tol):
        start, time = {0: 1.0}, TimeGrid(40, 8, order=2)
        species = {"x": Species("9*(neighbours(x) - neighbours(1)*x)", initial=start)}
        species["y"] = Species(initial=start, diffusion=9)
        y = G.system(species, on="vertices").solve(time, tol=tol)
        assert_allclose(y["x"].values, y["y"].values, atol=tol or 1e-8)
        assert_allclose(y.totals["x"], 1, 1e-9)

    def test_neighbours_of_neighbours_and_attributes(self):
        graph = G.with_attributes(heat=dict(CLUB.degree))
        system = graph.system(
            {"x": Species("-0.01*neighbors(neighbours(x)) / heat", initial=1)}, on="vertices"
        )
        matrix = nx.to_numpy_array(CLUB, weight=None)
        right = linalg.expm(-0.01 * matrix @ matrix / matrix.sum(axis=1)[:, None]).sum(axis=1)
        assert_allclose(system.solve(TimeGrid(1, 40, order=2))["x"][-1].values, right, 1e-5)


class TestMovement:
    def test_fishers_front_has_the_speed_two(self):
        road = gp.MetricGraph.from_edges([(0, 1)], [150.0])
        front = Species("u*(1 - u)", initial=lambda p: p.s < 5, diffusion=1)
        totals = road.system({"u": front}, h=0.2).solve(TimeGrid(60, 6), tol=1e-4).totals["u"]
        assert (totals[-1] - totals[-2]) / 10 == pytest.approx(2 - 1.5 / 55, abs=0.01)

    @pytest.mark.parametrize(
        "graph",
        [gp.MetricGraph.from_edges([(0, 1)], pos={0: (0, 0), 1: (1, 0)}), gp.GridGraph((65, 3))],
    )
    def test_turings_growth_rate(self, graph):
        values, modes = np.linalg.eig(
            np.array([[1, -2], [3, -4]]) - np.diag([0.001, 0.1]) * (3 * np.pi) ** 2
        )
        a, b = modes[:, values.argmax()]
        species = {
            "u": Species("u - 2*v", initial=lambda p: a * np.cos(3 * np.pi * p.x), diffusion=0.001),
            "v": Species("3*u - 4*v", initial=lambda p: b * np.cos(3 * np.pi * p.x), diffusion=0.1),
        }
        mesh = {} if isinstance(graph, gp.GridGraph) else {"intervals": 64}
        y = graph.system(species, **mesh).solve(TimeGrid(2, 20, order=2))["u"]
        assert np.log(y[-1].max() / y[0].max()) / 2 == pytest.approx(values.max(), abs=2e-3)

    @pytest.mark.parametrize("tol", [None, 1e-6])
    @pytest.mark.parametrize(
        "keywords",
        [
            {
                "diffusion": 0.5,
                "dirichlet": {1: lambda p: np.sin(p.t)},
                "source": lambda p: p.t * p.s,
            },
            {"diffusion": lambda p: 1 + p.t, "robin": {2: 1}, "flux": {0: 2}, "storage": {0: 0}},
            {"diffusion": 0.1, "flow": [[-2, 1, 1]] * 20 + [[1, -2, 1]] * 20, "flux": {0: 1}},
            {"diffusion": 0.3, "advection": [-2, 1, 1], "dirichlet": {1: 1}},
        ],
    )
    def test_one_linear_species_is_a_plain_solve(self, keywords, tol):
        star, time = gp.datasets.star(3), TimeGrid(2, 40, order=2)
        y = star.system({"c": Species("-0.5*c", capacity=2, **keywords)}, intervals=200).solve(
            time, tol=tol
        )
        plain = star.solve(capacity=2, potential=1, time=time, intervals=200, **keywords)
        assert_allclose(
            y["c"][-1].values, plain[-1].values, atol=0.01 if "flow" in keywords else 1e-3
        )

    @pytest.mark.parametrize("tol", [None, 1e-4])
    def test_fast_binding_with_fast_diffusion_keeps_the_mass(self, knot, tol):
        species = {
            "A": Species("-bind", initial=lambda p: p.edge == 1, diffusion=1e3),
            "B": Species("-bind", initial=2, diffusion=10, flow=[0, 1, -1, 1, 0, 0]),
            "C": Species("bind"),
        }
        y = knot.system(species, {"bind": "1e6*(A*B - 0.1*C)"}, intervals=6).solve(
            TimeGrid(1, 5), tol=tol
        )
        for name in "AB":
            assert_allclose(y.totals[name] + y.totals["C"], y.totals[name][0], 1e-9)
        assert_allclose((y["A"] * y["B"] - 0.1 * y["C"])[-1].values, 0, atol=1e-5)

    def test_a_parameter_by_edge_keeps_its_integral(self, knot):
        rates = np.arange(6.0)
        y = knot.system({"c": Species("k")}, {"k": rates}).solve(TimeGrid(1, 1))
        assert y.totals["c"][-1] == pytest.approx(rates @ knot.lengths)


class TestAdaptiveSteps:
    def test_robertsons_stiff_reactions(self):
        species = {"a": Species("-p", initial=1), "b": Species("p - q"), "c": Species("q")}
        parameters = {"p": "0.04*a - 1e4*b*c", "q": "3e7*b**2"}
        y = LINE.system(species, parameters, on="vertices").solve(TimeGrid(40, 2), tol=1e-7)
        assert_allclose(
            [y.totals[x][-1] / 2 for x in "abc"], [0.7158271, 9.185535e-6, 0.2841637], 1e-5
        )

    @pytest.mark.parametrize("stiffness", [0, 1e7])
    @pytest.mark.parametrize(
        "pulse",
        [
            "(t > 37.3)*(t < 37.301)*1000",
            lambda p: 20.0 * (37.3 < p.t < 37.35),
            np.eye(200, 1, -77) * 2,
        ],
    )
    def test_a_short_pulse_is_not_missed(self, pulse, stiffness):
        species = {"x": Species("u"), "z": Species("k*(1 - z)")}
        system = LINE.system(species, {"u": pulse, "k": stiffness}, on="vertices")
        steps = 200 if np.ndim(pulse) else 2
        assert system.solve(TimeGrid(100, steps), tol=1e-6).totals["x"][-1] == pytest.approx(
            2, 1e-3
        )


class TestFailures:
    @pytest.mark.parametrize("tol", [None, 1e-6])
    def test_a_blow_up_is_placed(self, tol):
        system = G.system({"y": Species("0"), "x": Species("x**2", initial={7: 1})}, on="vertices")
        with pytest.raises(gp.ConvergenceError, match=r"t=(0\.9|1\b).*'x' at the vertex 7"):
            system.solve(TimeGrid(2, 200), tol=tol)

    @pytest.mark.parametrize("tol", [None, 1e-6])
    def test_a_rate_that_is_no_number(self, tol):
        with pytest.raises(
            gp.ConvergenceError, match="'x' at the vertex 'a' is not a finite number"
        ):
            one("log(x)", TimeGrid(1, 4), -1.0, tol)

    def test_a_step_far_too_long(self):
        with pytest.raises(gp.ConvergenceError, match="t=5 is far too long for the growth of 'x'"):
            one("x*(1 - x)", TimeGrid(10, 2), 0.01)
        with pytest.raises(gp.ConvergenceError, match="far too long for the growth of"):
            sir().solve(TimeGrid(50, 5))

    @pytest.mark.parametrize(
        ("species", "parameters", "more", "message"),
        [
            ({"x": Species("-k*x")}, {}, {}, "the rate of 'x', at character 2: 'k' is unknown"),
            ({"x": Species("a")}, {"a": "b + 1", "b": "2*a"}, {}, "circle, a → b → a"),
            ({"x": Species(initial=[1, 2, 3])}, {}, {}, "in the species 'x', initial has shape"),
            ({"x": Species(diffusion=-1)}, {}, {}, "in the species 'x', diffusion is -1"),
            ({"x": Species("k")}, {"k": [1, 2, 3]}, {}, "in the parameter 'k'"),
            ({"x": Species("neighbours(x)")}, {}, {}, "give on='vertices'"),
            ({"x": Species(source=1)}, {}, {"on": "vertices"}, "give flux= instead"),
            ({"t": Species()}, {}, {}, "has a meaning already"),
            ({"x": Species()}, {"lambda": 1}, {}, "plain word"),
            ({"x": Species("__import__('os')")}, {}, {}, "is no function"),
            ({"x": "-x"}, {}, {}, "dictionary of gp.Species"),
        ],
    )
    def test_bad_input_is_named(self, species, parameters, more, message):
        with pytest.raises(gp.ProblemError, match=message):
            LINE.system(species, parameters, **more).solve(TimeGrid(1, 1))
