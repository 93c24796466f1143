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


def control_in_time(
    G,
    beta,
    controls,
    intervals,
    time,
    initial=0.0,
    bounds=None,
    dirichlet=None,
    robin=None,
    flux=None,
    source=0,
    target=1,
    **data,
):
    """Like `control`, by implicit Euler on the dense matrices. Data may read p.t."""

    def frozen(value, t):
        return (lambda p: value(SimpleNamespace(**vars(p), t=t))) if callable(value) else value

    def at_vertex(value, t):
        return value(SimpleNamespace(t=t)) if callable(value) else value

    def node(label):
        return len(K) - G.n_vertices + G.vertices.index(label)

    K, _, whole, _, _ = assemble(G, intervals, **data | {"observe": 1})
    for label, value in (robin or {}).items():
        K[node(label), node(label)] += value
    tau, n, dirichlet = time.end / time.steps, len(controls), dirichlet or {}
    given = [node(label) for label in (*controls, *dirichlet)]
    A = K + whole / tau
    A[given] = np.eye(len(K))[given]

    # The state as an affine map of (1, all controls), and the objective as a form in the same.
    Y = np.zeros((len(K), 1 + n * time.steps))
    Y[:, 0] = initial
    form, states = beta * tau * np.diag(np.arange(Y.shape[1]) > 0), []
    weights = (
        [0.5, *[1] * (time.steps - 1), 0.5] if time.rule == "trapezoid" else [0] + [1] * time.steps
    )
    for k, weight in enumerate(weights):
        t = k * tau
        _, f, M, b, c = assemble(G, intervals, frozen(source, t), target=frozen(target, t), **data)
        if k:
            for label, value in (flux or {}).items():
                f[node(label)] += at_vertex(value, t)
            load = whole @ Y / tau
            load[:, 0] += f
            load[given] = 0
            load[given[:n], 1 + (k - 1) * n + np.arange(n)] = 1
            load[given[n:], 0] = [at_vertex(value, t) for value in dirichlet.values()]
            Y = np.linalg.solve(A, load)
        term = Y.T @ M @ Y
        term[0] -= b @ Y
        term[:, 0] -= b @ Y
        term[0, 0] += 2 * c
        form = form + tau * weight * term
        states.append(Y)
    root = np.linalg.cholesky(form[1:, 1:])
    box = [np.broadcast_to(x, (time.steps, n)).ravel() for x in bounds or (-np.inf, np.inf)]
    u = lsq_linear(
        root.T, -np.linalg.solve(root, form[1:, 0]), box, method="bvls", tol=1e-15, max_iter=10_000
    ).x
    x = np.r_[1, u]
    return SimpleNamespace(
        control=u.reshape(-1, n),
        state=np.array(states) @ x,
        objective=x @ form @ x / 2,
        hessian=form[1:, 1:],
    )
