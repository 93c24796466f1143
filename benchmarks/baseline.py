"""The careful SciPy script that graphpde is measured against. It uses nothing of graphpde.

It assembles the extended graph without a Python loop, factors it once with SuperLU, and runs
Jacobi-scaled CG on the controls.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

Potential = float | Callable[[np.ndarray], np.ndarray]


def assemble(
    edges: np.ndarray, lengths: np.ndarray, n: int, potential: Potential
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The operator and the mass matrix for `n` intervals per edge, inner nodes first."""
    m, inner = len(edges), len(edges) * (n - 1)
    chains = np.empty((m, n + 1), np.int32)
    chains[:, 1:-1] = np.arange(inner).reshape(m, n - 1)
    chains[:, [0, -1]] = inner + edges
    a, b = chains[:, :-1].ravel(), chains[:, 1:].ravel()
    size = inner + edges.max() + 1
    nodes = np.arange(size, dtype=np.int32)
    where = np.concatenate([a, nodes, b]), np.concatenate([b, nodes, a])

    def matrix(own: np.ndarray, shared: np.ndarray) -> sparse.csr_array:
        diagonal = np.bincount(a, own, size) + np.bincount(b, own, size)
        return sparse.csr_array((np.concatenate([shared, diagonal, shared]), where))

    h = np.repeat(lengths / n, n)
    c = potential(h * np.tile(np.arange(n) + 0.5, m)) if callable(potential) else potential
    return matrix(1 / h + c * h / 3, c * h / 6 - 1 / h), matrix(h / 3, h / 6)


def factor(matrix: sparse.csr_array) -> SuperLU:
    """SuperLU, tuned: no pivoting, no supernodes, and its fastest ordering for the graph.

    With hubs, minimum degree costs more than it saves, since the inner nodes come first anyway.
    """
    ordering = "NATURAL" if np.diff(matrix.indptr).max() > 100 else "MMD_AT_PLUS_A"
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(matrix.T, permc_spec=ordering, panel_size=1, relax=1, **options)


def eliminate(
    matrix: sparse.csr_array, fixed: np.ndarray
) -> tuple[np.ndarray, SuperLU, sparse.csc_array]:
    """The free nodes, the factor of their block, and their coupling to the fixed ones."""
    free = np.delete(np.arange(matrix.shape[0]), fixed)
    rows = matrix[free]
    return free, factor(rows[:, free]), rows[:, fixed].tocsc()


def dirichlet_control(
    edges: np.ndarray,
    lengths: np.ndarray,
    controls: np.ndarray,
    intervals: int,
    beta: float,
    potential: Potential,
    source: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The optimal control and state for the target 1."""
    operator, mass = assemble(edges, lengths, intervals, potential)
    size, fixed = mass.shape[0], len(edges) * (intervals - 1) + controls
    free, lu, coupling = eliminate(operator, fixed)
    weights = mass @ np.ones(size)

    def state(u: np.ndarray, load: np.ndarray | float) -> np.ndarray:
        y = np.empty(size)
        y[fixed], y[free] = u, lu.solve(load - coupling @ u)
        return y

    def pull_back(r: np.ndarray) -> np.ndarray:
        return r[fixed] - coupling.T @ lu.solve(r[free])

    shape, load = (len(controls),) * 2, source * weights[free]
    hessian = LinearOperator(
        shape, lambda u: pull_back(mass @ state(u, 0.0)) + beta * u, dtype=float
    )
    jacobi = sparse.diags_array(1 / (mass.diagonal()[fixed] + beta))
    rhs = pull_back(weights - mass @ state(np.zeros(len(controls)), load))
    control, failed = cg(hessian, rhs, rtol=1e-8, M=jacobi)
    assert not failed
    return control, state(control, load)


def parabolic_control(
    edges: np.ndarray,
    lengths: np.ndarray,
    controls: np.ndarray,
    intervals: int,
    beta: float,
    potential: Potential,
    source: float,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The same on the time interval (0, 1) from the state 0, by implicit Euler."""
    operator, mass = assemble(edges, lengths, intervals, potential)
    size, fixed = mass.shape[0], len(edges) * (intervals - 1) + controls
    free, lu, coupling = eliminate(operator + steps * mass, fixed)

    def states(u: np.ndarray, source: float) -> np.ndarray:
        y = np.zeros((steps + 1, size))
        for k, now in enumerate(u.reshape(steps, -1), 1):
            load = (mass @ (steps * y[k - 1] + source))[free]
            y[k, fixed], y[k, free] = now, lu.solve(load - coupling @ now)
        return y

    def pull_back(errors: np.ndarray) -> np.ndarray:
        p, gradient = np.zeros(size), np.empty((steps, len(controls)))
        for k in range(steps, 0, -1):
            load = mass @ (errors[k] + steps * p)
            p[free] = inside = lu.solve(load[free])
            gradient[k - 1] = load[fixed] - coupling.T @ inside
        return gradient.ravel()

    rhs = pull_back(1 - states(np.zeros(steps * len(controls)), source))
    shape = (len(rhs), len(rhs))
    hessian = LinearOperator(shape, lambda u: pull_back(states(u, 0.0)) + beta * u, dtype=float)
    jacobi = sparse.diags_array(np.tile(1 / (mass.diagonal()[fixed] + beta), steps))
    control, failed = cg(hessian, rhs, rtol=1e-8, M=jacobi)
    assert not failed
    return control, states(control, source)
