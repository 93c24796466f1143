"""A plain dense finite element program, which shares no code with graphpde."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import lsq_linear

import graphpde as gp


def random_graph(rng, n=7, extra=5, lengths=(0.3, 3.0)):
    """A connected graph that may have loops and parallel edges."""
    edges = [(int(rng.integers(v)), v) for v in range(1, n)]
    edges += [tuple(rng.integers(n, size=2).tolist()) for _ in range(extra)]
    sizes = np.exp(rng.uniform(*np.log(lengths), len(edges)))
    return gp.MetricGraph.from_edges(edges, sizes, vertices=range(n))


def _value(data, edge, s, length):
    if callable(data):
        return float(data(SimpleNamespace(edge=edge, s=s, length=length)))
    return float(data if np.ndim(data) == 0 else data[edge])


def assemble(G, intervals, source=0, diffusion=1, potential=0, target=1, observe=1, mass=None):
    """K, f, M, b, c with K y = f and misfit y·My/2 − b·y + c; inner nodes first."""
    counts = np.broadcast_to(intervals, G.n_edges)
    inner = int((counts - 1).sum())
    size, node = inner + G.n_vertices, 0
    K, M, f, b, c = np.zeros((size, size)), np.zeros((size, size)), *np.zeros((2, size)), 0.0
    shape = np.eye(2) / 2 if mass == "lumped" else np.array([[2, 1], [1, 2]]) / 6
    for e, ((u, v), length, n) in enumerate(zip(G.edges, G.lengths, counts, strict=True)):
        chain = [
            inner + G.vertices.index(u),
            *range(node, node + n - 1),
            inner + G.vertices.index(v),
        ]
        node, h = node + n - 1, length / n
        for j in range(n):
            a, q, w = (_value(x, e, (j + 0.5) * h, length) for x in (diffusion, potential, observe))
            load, d = (
                np.array([_value(x, e, k * h, length) for k in (j, j + 1)])
                for x in (source, target)
            )
            ends = chain[j : j + 2]
            np.add.at(K, np.ix_(ends, ends), a / h * np.array([[1, -1], [-1, 1]]) + q * h * shape)
            np.add.at(M, np.ix_(ends, ends), w * h * shape)
            np.add.at(f, ends, h * shape @ load)
            np.add.at(b, ends, w * h * shape @ d)
            c += w * h * d @ shape @ d / 2
    return K, f, M, b, c


def control(
    G, beta, controls, intervals, bounds=None, dirichlet=None, robin=None, flux=None, **data
):
    """The optimum by bounded least squares on the dense reduced problem."""
    K, f, M, b, c = assemble(G, intervals, **data)
    size = len(f)

    def node(label):
        return size - G.n_vertices + G.vertices.index(label)

    for label, value in (robin or {}).items():
        K[node(label), node(label)] += value
    for label, value in (flux or {}).items():
        f[node(label)] += value
    driven = [node(label) for label in controls]
    given = {node(label): value for label, value in (dirichlet or {}).items()}
    given |= dict.fromkeys(driven, 0.0)
    A = K.copy()
    A[list(given)], f[list(given)] = np.eye(size)[list(given)], list(given.values())
    rest, S = np.linalg.solve(A, f), np.linalg.solve(A, np.eye(size)[:, driven])
    u = np.zeros(0)
    if driven:
        root = np.linalg.cholesky(S.T @ M @ S + beta * np.eye(len(driven)))
        goal = np.linalg.solve(root, S.T @ (b - M @ rest))
        low, high = bounds or (None, None)
        box = (-np.inf if low is None else low, np.inf if high is None else high)
        u = lsq_linear(root.T, goal, box, method="bvls", tol=1e-15, max_iter=10_000).x
    y = rest + S @ u
    load = M @ y - b
    load[list(given)] = 0
    objective = y @ M @ y / 2 - b @ y + c + beta * u @ u / 2
    return SimpleNamespace(
        control=u, state=y, adjoint=np.linalg.solve(A, load), objective=objective
    )
