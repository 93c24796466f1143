"""Any linear problem, assembled by plain loops and given whole to a general QP solver."""

import math
from itertools import combinations, product
from types import SimpleNamespace

import clarabel
import numpy as np
import oracle
from scipy import sparse


def value(data, point, t=None):
    if not callable(data):
        return float(data)
    x, y, z = np.pad(point, (0, 3 - len(point)))
    return float(data(SimpleNamespace(x=x, y=y, z=z, t=t)))


def element(points, box, lumped):
    """The stiffness and the mass matrix of one cell or facet."""
    if len(points) == 1:
        return np.zeros((1, 1)), np.ones((1, 1))
    if box:
        widths = np.ptp(points, axis=0)
        K, M = np.zeros((len(points),) * 2), np.ones((len(points),) * 2)
        for axis in np.flatnonzero(widths > 1e-12):
            same, h = np.isclose(points[:, axis, None], points[:, axis]), widths[axis]
            m = np.where(same, h / 3, h / 6)
            K, M = K * m + M * np.where(same, 1, -1) / h, M * m
    else:
        spans, k = points[1:] - points[0], len(points)
        size = np.sqrt(np.linalg.det(spans @ spans.T)) / math.factorial(k - 1)
        slopes = np.linalg.pinv(spans) @ np.hstack([-np.ones((k - 1, 1)), np.eye(k - 1)])
        K, M = size * slopes.T @ slopes, size * (1 + np.eye(k)) / (k * (k + 1))
    return K, np.diag(M.sum(axis=1)) if lumped else M


class Cells:
    """The matrices of a grid or mesh. Only its points and cells are taken from graphpde."""

    def __init__(self, G, mass):
        self.points, self.cells, self.n = np.array(G.positions), G.cells.tolist(), G.n_vertices
        d, self.lumped = G.dimension, mass == "lumped"
        self.box = len(self.cells[0]) > d + 1
        count = {}
        for cell in self.cells:
            faces = combinations(cell, d)
            if self.box:
                places = self.points[cell]
                faces = [
                    np.array(cell)[places[:, axis] == end(places[:, axis])]
                    for axis, end in product(range(d), (min, max))
                ]
            for face in map(frozenset, faces):
                count[face] = count.get(face, 0) + 1
        self.facets = [sorted(face) for face, times in count.items() if times == 1]

    def form(self, diffusion, potential, parts=None):
        A = np.zeros((self.n, self.n))
        for part in self.cells if parts is None else parts:
            K, M = element(self.points[part], self.box, self.lumped)
            centre = self.points[part].mean(axis=0)
            A[np.ix_(part, part)] += value(diffusion, centre) * K + value(potential, centre) * M
        return A

    def at_nodes(self, data, t):
        return np.array([value(data, point, t) for point in self.points])

    def load(self, data, weight, t):
        """The matrix of the weight times the data, and half the data's square."""
        M, values = self.form(0, weight), self.at_nodes(data, t)
        return M @ values, values @ M @ values / 2

    def chosen(self, region):
        return [x for x in self.facets if value(region, self.points[x].mean(axis=0))]

    def border(self, region):
        return self.form(1, 0, self.chosen(region)), self.form(0, 1, self.chosen(region))


class Edges:
    """The same for a network, on which the boundary is a list of vertices."""

    def __init__(self, G, mass, intervals):
        self.G, self.mass, self.intervals = G, mass, intervals
        self.n = len(self.form(1, 0))

    def form(self, diffusion, potential):
        data = {"diffusion": diffusion, "potential": potential, "mass": self.mass}
        return oracle.assemble(self.G, self.intervals, **data)[0]

    def load(self, data, weight, t):
        now = (lambda p: data(SimpleNamespace(**vars(p), t=t))) if callable(data) else data
        return oracle.assemble(self.G, self.intervals, target=now, observe=weight, mass=self.mass)[
            3:
        ]

    def border(self, labels):
        marked = np.zeros(self.n)
        marked[[self.n - self.G.n_vertices + self.G.vertices.index(v) for v in labels]] = 1
        return np.zeros((self.n, self.n)), np.diag(marked)


def solve(
    G,
    kind,
    beta,
    controls=1,
    fixed=None,
    dirichlet=0.0,
    robin=0.0,
    flux=0.0,
    source=0,
    target=1,
    observe=1,
    diffusion=1,
    potential=0,
    regularization="L2",
    sparsity=0,
    bounds=(None, None),
    state_bounds=(None, None),
    penalty=None,
    time=None,
    initial=0.0,
    mass=None,
    intervals=None,
):
    """The state is `dirichlet` on the part `fixed`; `robin` and `flux` hold on all boundary."""
    space = Edges(G, mass, intervals) if intervals else Cells(G, mass)
    n, everywhere = space.n, G.boundary if intervals else 1
    M, observed, rim = space.form(0, 1), space.form(0, observe), space.border(everywhere)[1]
    if kind == "distributed":
        smoothing, B = space.form(controls, 0), space.form(0, controls)
    else:
        smoothing, B = space.border(controls)
    driven = np.flatnonzero(B.diagonal())
    R = (B + smoothing * (regularization == "H1"))[np.ix_(driven, driven)]
    held = np.flatnonzero(space.border(fixed)[1].diagonal()) if fixed else np.empty(0, int)
    steps, tau, m = time.steps if time else 1, time.step if time else 1.0, len(driven)
    weights = time.weights if time else np.array([0, 1])

    A, inertia, C = (
        space.form(diffusion, potential) + robin * rim,
        M / tau * bool(time),
        -B[:, driven],
    )
    given = np.union1d(held, driven if kind == "dirichlet" else held)
    A = A + inertia
    A[given], inertia[given], C[given] = np.eye(n)[given], 0, 0
    if kind == "dirichlet":
        C = -np.eye(n)[:, driven]
    loads, linear, constant = [], [], 0.0
    for k, weight in enumerate(weights):
        b, c = space.load(target, observe, k * tau)
        constant += tau * weight * c
        if k == 0:
            constant += tau * weight * (initial**2 * observed.sum() / 2 - initial * b.sum())
            continue
        f = space.load(source, 1, k * tau)[0] + flux * rim.sum(axis=1)
        f += inertia.sum(axis=1) * initial * (k == 1)
        f[held] = dirichlet
        f[driven] *= kind != "dirichlet"
        loads.append(f)
        linear.append(-tau * weight * b)

    # The unknowns are y, u, a bound on |u|, and how far y is outside its bounds.
    each, Y, U = sparse.eye(steps), sparse.eye(steps * n), sparse.eye(steps * m)
    lumps = np.outer(tau * weights[1:], M.sum(axis=1)).ravel()
    P = sparse.block_diag(
        [
            sparse.kron(sparse.diags(tau * weights[1:]), observed),
            sparse.kron(each, tau * beta * R),
            0 * U,
            sparse.diags(lumps / (penalty or 1)),
        ]
    )
    q = np.r_[
        *linear,
        np.zeros(steps * m),
        np.tile(tau * sparsity * B.sum(axis=1)[driven], steps),
        0 * lumps,
    ]
    equation = sparse.kron(each, A) - sparse.kron(sparse.eye(steps, k=-1), inertia)
    rows, right = [[equation, sparse.kron(each, C), None, 0 * Y]], [np.concatenate(loads)]
    if sparsity:
        rows += [[None, U, -U, None], [None, -U, -U, None]]
        right += [np.zeros(steps * m)] * 2
    else:
        P += sparse.diags(np.r_[np.zeros(steps * (n + m)), np.ones(steps * m), 0 * lumps])
        rows[0][2] = sparse.csr_matrix((steps * n, steps * m))
    for sign, bound, state_bound in zip((-1, 1), bounds, state_bounds, strict=True):
        if bound is not None:
            rows.append([None, sign * U, None, None])
            right.append(np.full(steps * m, sign * bound))
        if state_bound is not None:
            rows.append([sign * Y, None, None, -sign * Y * bool(penalty)])
            right.append(np.full(steps * n, sign * state_bound))
    settings, right = clarabel.DefaultSettings(), np.concatenate(right)
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(steps * n), clarabel.NonnegativeConeT(len(right) - steps * n)]
    matrices = sparse.triu(P, format="csc"), q, sparse.bmat(rows, "csc"), right
    for settings.max_step_fraction in (0.99, 0.9, 0.7):  # it may stall on long steps
        found = clarabel.DefaultSolver(*matrices, cones, settings).solve()
        if str(found.status) in ("Solved", "PrimalInfeasible"):
            break
    x = np.array(found.x)
    return SimpleNamespace(
        status=str(found.status),
        objective=found.obj_val + constant,
        state=x[: steps * n].reshape(steps, n),
        control=x[steps * n : steps * (n + m)].reshape(steps, m),
    )
