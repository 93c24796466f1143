"""Capacity on the edges and storage at the vertices, against closed forms and other programs."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import graphpde as gp
from tests.helpers.examples import FORK, TIME
from tests.helpers.peers import peer


def weighted():
    g = nx.karate_club_graph()
    return g, gp.MetricGraph.from_networkx(g), nx.laplacian_matrix(g).toarray()


@pytest.mark.parametrize("intervals", [1, 4])
def test_the_graph_laplacian_is_a_special_case(intervals):
    _, G, laplacian = weighted()
    keywords = {"diffusion": "weight", "capacity": 0, "storage": 1, "intervals": intervals}
    exact = linalg.expm(-0.1 * laplacian)[0]
    errors = [
        abs(
            G.solve(**keywords, initial={0: 1}, time=gp.TimeGrid(0.1, n))[-1].at_vertices() - exact
        ).max()
        for n in (200, 2000)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, 0.02)
    values, modes = G.eigenmodes(34, **keywords)
    np.testing.assert_allclose(values, linalg.eigvalsh(laplacian), atol=1e-9)
    vectors = np.array([mode.at_vertices() for mode in modes])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(34), atol=1e-9)


def test_degrees_as_storage_give_the_normalized_laplacian():
    g, G, _ = weighted()
    for degrees in (G.degree, g.degree):
        values = G.eigenmodes(5, capacity=0, storage=degrees, intervals=1)[0]
        np.testing.assert_allclose(
            values, nx.normalized_laplacian_spectrum(g, None)[:5], atol=1e-12
        )


def test_many_modes_of_a_graph_laplacian():
    g = nx.connected_watts_strogatz_graph(400, 4, 0.2, seed=1)
    values = gp.MetricGraph.from_networkx(g).eigenmodes(7, capacity=0, storage=1, intervals=3)[0]
    np.testing.assert_allclose(values, nx.laplacian_spectrum(g)[:7], atol=1e-9)


def test_a_string_with_a_weight_on_its_end():
    G = gp.MetricGraph.from_edges([(0, 1)])
    values = G.eigenmodes(3, capacity=2, storage={1: 0.5}, dirichlet={0: 0}, intervals=2000)[0]
    k = np.sqrt(2 * values)
    np.testing.assert_allclose(k / np.tan(k), 0.5 * values, rtol=1e-4)


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((45, 40)), gp.GridGraph((6, 5), element="P1")])
def test_what_flows_in_is_stored(G):
    first, last = G.vertices[0], G.vertices[-1]
    y = G.solve(capacity=3.0, storage={last: 2.0}, flux={first: 0.7}, time=TIME)
    content = 3 * y.integral() + 2 * y.at_vertices([last])[:, 0]
    np.testing.assert_allclose(content, 0.7 * y.times, atol=1e-11)
    np.testing.assert_allclose(y.flux().sum(axis=1), 0.7)
    held = G.solve(capacity=3.0, storage={last: 2.0}, dirichlet={last: 1.0}, time=TIME)
    content = 3 * held.integral() + 2 * held.at_vertices([last])[:, 0]
    np.testing.assert_allclose(held.flux([last])[1:, 0], np.diff(content) / TIME.step)


def test_a_neuron_as_in_neuron():
    data = peer("neuron_ca1.npz")
    G = gp.MetricGraph.from_edges(data["edges"], data["length"])
    d = data["diameter"]
    cable = {"diffusion": np.pi * d**2 / 6, "potential": 5e-7 * np.pi * d}
    y = G.solve(**cable, flux={1: 1.0}, intervals="exact")
    np.testing.assert_allclose(y.at_vertices(data["ids"]), data["transfer_MOhm"], rtol=1e-4)
    time = gp.TimeGrid(100, 4000)
    y = G.solve(
        **cable,
        capacity=1e-5 * np.pi * d,
        flux={1: 0.1},
        time=time,
        record=data["recorded"],
        intervals=2,
    )
    np.testing.assert_allclose(y.at_vertices(), data["voltage"], atol=0.01)
