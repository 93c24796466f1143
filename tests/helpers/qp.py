"""Any linear problem, assembled by plain loops and given whole to a general QP solver."""

import math
from itertools import combinations, product
from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import integrate, sparse

from tests.helpers import oracle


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


def streamline(points, box, wind, diffusion):
    """SUPG on one cell: the matrices of (wind · ∇y, w + δ wind · ∇w) and of (y, δ wind · ∇w)."""
    if box:
        low, widths = points.min(axis=0), np.ptp(points, axis=0)
        far = (points - low) / widths > 0.5
        places = np.array(list(product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=len(wind))))
        factors = np.where(far, places[:, None], 1 - places[:, None])
        shapes, size = factors.prod(axis=2), widths.prod()
        along = (shapes[..., None] / factors * (2 * far - 1) / widths) @ wind
        rate = abs(wind / widths).max()
    else:
        spans, k = points[1:] - points[0], len(points)
        size = abs(np.linalg.det(spans)) / math.factorial(k - 1)
        shapes = np.full((1, k), 1 / k)
        along = wind[None] @ np.linalg.inv(spans) @ np.hstack([-np.ones((k - 1, 1)), np.eye(k - 1)])
        rate = abs(along).sum() / 2
    peclet = wind @ wind / (2 * rate * diffusion)
    delta, weight = (1 / np.tanh(peclet) - 1 / peclet) / (2 * rate), size / len(shapes)
    return weight * (shapes + delta * along).T @ along, weight * delta * along.T @ shapes


def fitted(h, q, a, c, lumped):
    """The same two for an interval whose test functions solve the adjoint equation, by quadrature.

    They are what is added to the plain stiffness and mass matrix.
    """
    if a == 0:
        tests = [lambda s: 0.0, lambda s: np.exp(-c * (h - s if q > 0 else s) / abs(q))]
        tests = tests if q > 0 else tests[::-1]
    else:
        low, high = np.sort(np.roots([-a, -q, c]))
        if high == low:
            return np.zeros((2, 2)), np.zeros((2, 2)), np.zeros((2, 2))

        def basis(s):
            return np.array([np.exp(low * s), np.exp(high * (s - h))])

        tests = [lambda s, w=w: w @ basis(s) for w in np.linalg.inv([basis(0), basis(h)]).T]
    hats = [lambda s: 1 - s / h, lambda s: s / h]
    M = np.array(
        [
            [
                integrate.quad(lambda s, f=f, w=w: f(s) * w(s), 0, h, epsabs=1e-14, epsrel=1e-13)[0]
                for f in hats
            ]
            for w in tests
        ]
    )
    plain = element(np.array([[0], [h]]), False, lumped)[1]
    return np.outer(M.sum(axis=1), [-q / h, q / h]), M - plain, np.diag(M.sum(axis=1)) - plain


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

    def winds(self, wind):
        """For each cell: its nodes, their coordinates, its wind, and a way to sample data on it."""
        for part in self.cells:
            points = self.points[part]
            yield part, points, np.array(wind), lambda data, w, t, x=points: value(data, w @ x, t)

    def arrivals(self, wind):
        return np.zeros(self.n)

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
        self.G, self.mass, self.intervals, self.box = G, mass, intervals, False
        self.n = len(self.form(1, 0))

    def form(self, diffusion, potential):
        data = {"diffusion": diffusion, "potential": potential, "mass": self.mass}
        return oracle.assemble(self.G, self.intervals, **data)[0]

    def load(self, data, weight, t):
        now = (lambda p: data(SimpleNamespace(**vars(p), t=t))) if callable(data) else data
        return oracle.assemble(self.G, self.intervals, target=now, observe=weight, mass=self.mass)[
            3:
        ]

    def winds(self, wind):
        G, n = self.G, self.intervals
        for e, (ends, length) in enumerate(zip(G.edges, G.lengths, strict=True)):
            tail, head = (self.n - G.n_vertices + G.vertices.index(v) for v in ends)
            chain = [tail, *range(e * (n - 1), (e + 1) * (n - 1)), head]
            for j in range(n):
                s = np.array([j, j + 1]) * length / n

                def sample(data, w, t, s=s, length=length):
                    p = SimpleNamespace(s=w @ s, length=length, t=t)
                    return float(data(p) if callable(data) else data)

                yield chain[j : j + 2], s[:, None], np.array([wind[e]]), sample

    def arrivals(self, wind):
        """The net speed towards each junction. Leaves are open."""
        return np.r_[np.zeros(self.n - self.G.n_vertices), arrivals(self.G, wind)]

    def border(self, labels):
        marked = np.zeros(self.n)
        marked[[self.n - self.G.n_vertices + self.G.vertices.index(v) for v in labels]] = 1
        return np.zeros((self.n, self.n)), np.diag(marked)


def arrivals(G, wind, open_leaves=True):
    ends = np.array([[G.vertices.index(v) for v in edge] for edge in G.edges])
    net = np.bincount(ends.ravel(), np.outer(wind, [-1, 1]).ravel())
    return net * (np.bincount(ends.ravel()) > open_leaves)


def stabilized(space, wind, diffusion, potential, is_flow, capacity, step):
    """The transport matrix with the potential's part, and two functions.

    They give what the test functions add to a weighted mass matrix, and to the load of data.
    """
    transport, cells = np.zeros((space.n, space.n)), []
    parts = [] if wind is None else list(space.winds(wind))
    on_edges = isinstance(space, Edges)
    downwind = [nodes[int(own[0] > 0)] for nodes, _, own, _ in parts if on_edges]
    for k, (nodes, points, own, sample) in enumerate(parts):
        centre = np.full(len(nodes), 1 / len(nodes))
        a, c = sample(diffusion, centre, None), sample(potential, centre, None)
        h = np.ptp(points)
        if is_flow or (on_edges and downwind.count(downwind[k]) > 1 and abs(own[0]) * h > 2 * a):
            C, T, rows = fitted(h, own[0], a, c, space.mass == "lumped")
        else:
            C, T = streamline(points, space.box, own, a)
        np.add.at(transport, np.ix_(nodes, nodes), C + c * T)
        if is_flow and step and (weight := sample(capacity, centre, None) / step):
            # What would make an entry beside the diagonal positive is lumped.
            K, M = element(points, False, space.mass == "lumped")
            excess = np.maximum((a * K + C + (c + weight) * (M + T)) * (1 - np.eye(2)), 0) / weight
            T = T - excess + np.diag(excess.sum(axis=1))
        cells.append((nodes, rows if is_flow and space.mass == "lumped" else T, sample))

    def mass(weight):
        matrix = np.zeros((space.n, space.n))
        for nodes, T, sample in cells:
            centre = np.full(len(nodes), 1 / len(nodes))
            np.add.at(matrix, np.ix_(nodes, nodes), sample(weight, centre, None) * T)
        return matrix

    def load(data, t):
        total = np.zeros(space.n)
        for nodes, T, sample in cells:
            np.add.at(total, nodes, T @ [sample(data, corner, t) for corner in np.eye(len(nodes))])
        return total

    return transport, mass, load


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
    advection=None,
    flow=None,
    capacity=1.0,
    storage=None,
    sensors=None,
    sensor_weight=1.0,
    final=None,
    final_weight=1.0,
    control_cost=0.0,
    zero=0.0,
    candidate=None,
):
    """The state is `dirichlet` on the part `fixed`; `robin` and `flux` hold on all boundary.

    The costs are those of the control minus `zero`. Given a `candidate` state and control, this
    only evaluates the objective there, and how far they are from satisfying the constraints.
    """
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

    vertex = {label: n - G.n_vertices + k for k, label in enumerate(G.vertices)}
    tanks = np.zeros(n)
    for label, volume in (storage or {}).items():
        tanks[vertex[label]] = volume
    wind = advection if flow is None else flow
    transport, upwind, upwind_load = stabilized(
        space, wind, diffusion, potential, flow is not None, capacity, time and tau
    )
    if flow is not None:  # clean water enters where more leaves than arrives
        net = np.r_[np.zeros(n - G.n_vertices), arrivals(G, flow, open_leaves=False)]
        transport += np.diag(np.maximum(-net, 0) * (tanks == 0))
    elif wind is not None:
        transport -= np.diag(space.arrivals(wind))

    A = space.form(diffusion, potential) + robin * rim + transport
    inertia = (space.form(0, capacity) + upwind(capacity) + np.diag(tanks)) / tau * bool(time)
    C = -(B + upwind(controls) if kind == "distributed" else B)[:, driven]
    given = np.union1d(held, driven if kind == "dirichlet" else held)
    A = A + inertia
    A[given], inertia[given], C[given] = np.eye(n)[given], 0, 0
    if kind == "dirichlet":
        C = -np.eye(n)[:, driven]
    loads, linear, hessians, constant = [], [], [], 0.0
    for k, weight in enumerate(weights):
        b, c = space.load(target, observe, k * tau)
        constant += tau * weight * c
        if k == 0:
            constant += tau * weight * (initial**2 * observed.sum() / 2 - initial * b.sum())
            continue
        f = space.load(source, 1, k * tau)[0] + upwind_load(source, k * tau)
        f += flux * rim.sum(axis=1)
        f += inertia.sum(axis=1) * initial * (k == 1)
        f[held] = dirichlet
        f[driven] *= kind != "dirichlet"
        loads.append(f)
        linear.append(-tau * weight * b)
        hessians.append(tau * weight * observed)
        for label, readings in (sensors or {}).items():
            if not np.isnan(reading := np.broadcast_to(readings, steps)[k - 1]):
                hessians[-1][vertex[label], vertex[label]] += tau * sensor_weight
                linear[-1][vertex[label]] -= tau * sensor_weight * reading
                constant += tau * sensor_weight * reading**2 / 2
    if final is not None:
        b, c = space.load(final, 1, steps * tau)
        hessians[-1] += final_weight * M
        linear[-1] -= final_weight * b
        constant += final_weight * c

    # The unknowns are y, u, a bound on |u|, and how far y is outside its bounds.
    each, Y, U = sparse.eye(steps), sparse.eye(steps * n), sparse.eye(steps * m)
    lumps = np.outer(tau * weights[1:], M.sum(axis=1)).ravel()
    P = sparse.block_diag(
        [
            *map(sparse.csr_matrix, hessians),
            sparse.kron(each, tau * beta * R),
            0 * U,
            sparse.diags(lumps / (penalty or 1)),
        ]
    )
    q = np.r_[
        *linear,
        np.tile(tau * (control_cost - beta * zero) * B.sum(axis=1)[driven], steps),
        np.tile(tau * sparsity * B.sum(axis=1)[driven], steps),
        0 * lumps,
    ]
    constant += steps * tau * B.sum() * zero * (beta * zero / 2 - control_cost)
    equation = sparse.kron(each, A) - sparse.kron(sparse.eye(steps, k=-1), inertia)
    rows, right = [[equation, sparse.kron(each, C), None, 0 * Y]], [np.concatenate(loads)]
    if sparsity:
        rows += [[None, U, -U, None], [None, -U, -U, None]]
        right += [np.full(steps * m, zero), np.full(steps * m, -zero)]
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
    if candidate:
        y, u = map(np.ravel, candidate)
        low, high = (
            x if x is not None else s * np.inf for s, x in zip((-1, 1), state_bounds, strict=True)
        )
        x = np.r_[y, u, abs(u - zero) * bool(sparsity), (y - np.clip(y, low, high)) * bool(penalty)]
        errors = (matrices[2] @ x - right) / (
            abs(matrices[2]) @ np.full(len(x), abs(y).max()) + abs(matrices[2]) @ abs(x)
        )
        violation = max(abs(errors[: steps * n]).max(), errors.max())
        return SimpleNamespace(objective=x @ (P @ x) / 2 + q @ x + constant, violation=violation)
    for settings.max_step_fraction in (0.99, 0.9, 0.7):  # it may stall on long steps
        found = clarabel.DefaultSolver(*matrices, cones, settings).solve()
        if str(found.status) in ("Solved", "PrimalInfeasible"):
            break
    x = np.array(found.x)
    return SimpleNamespace(
        status=str(found.status),
        objective=found.obj_val + constant,
        bound=found.obj_val_dual + constant,
        state=x[: steps * n].reshape(steps, n),
        control=x[steps * n : steps * (n + m)].reshape(steps, m),
    )
