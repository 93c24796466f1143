"""What the optimizers promise of their steps, and of problems that they cannot finish."""

import pytest

import graphpde as gp
from tests.helpers.steady_problems import hill


def test_the_penalty_tends_to_the_exact_bounds():
    problem = gp.GridGraph((33, 33)).control_problem(
        "distributed", beta=1e-4, target=hill, dirichlet=0, state_bounds=(None, 0.7)
    )
    exact = problem.solve()
    assert exact.state.max() < 0.7 + 1e-8
    gaps = [exact.objective - problem.solve(penalty=x).objective for x in (1e-2, 1e-4, 1e-6, 1e-10)]
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2] > 1e4 * abs(gaps[3])


def test_a_coarser_mesh_keeps_the_newton_steps_few():
    data = {"beta": 1e-4, "dirichlet": 0, "state_bounds": (None, 0.7), "penalty": 1e-5}
    G = gp.GridGraph((65, 65))
    nested, alone = (G.distributed_control(target=x, **data) for x in (hill, G.field(hill).values))
    assert nested.iterations <= 4 < alone.iterations
    assert nested.objective == pytest.approx(alone.objective, rel=1e-10)


@pytest.mark.parametrize("barrier", [None, 0.25])
@pytest.mark.parametrize("beta", [1e-2, 1e-6, 1e-12, 0])
def test_interior_point_steps_ignore_beta_mesh_and_scale(beta, barrier):
    def solve(n, scale):
        return gp.GridGraph((n, n)).distributed_control(
            beta,
            sparsity=1e-2 * scale,
            target=lambda p: scale * hill(p),
            bounds=(-2 * scale, 1.5 * scale),
            dirichlet=0,
            method="interior-point",
            barrier=barrier,
        )

    plain, scaled, fine = solve(17, 1), solve(17, 2.0**-30), solve(65, 1)
    assert max(plain.iterations, fine.iterations) <= 20
    assert scaled.iterations == plain.iterations
    assert (
        scaled.support
        == plain.support
        == tuple(x for x, u in zip(plain.controls, plain.control.values, strict=True) if u)
    )


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("G", "kind", "keywords"),
    [
        (
            gp.GridGraph((17, 17)),
            "distributed",
            {"bounds": (0, 1), "state_bounds": (0.5, None), "robin": 5},
        ),
        (gp.GridGraph((9, 9)), "neumann", {"state_bounds": (0, 0.01), "source": 10}),
        (
            gp.datasets.l_shape(7),
            "dirichlet",
            {"controls": [0], "potential": 1, "state_bounds": (0.9, 1.1)},
        ),
        (
            gp.datasets.star(3),
            "neumann",
            {"bounds": (-1, 1), "state_bounds": (5, 6), "time": gp.TimeGrid(1, 3)},
        ),
    ],
)
def test_state_bounds_that_cannot_be_met(G, kind, keywords, method):
    with pytest.raises(gp.ProblemError, match="infeasible: no admissible control"):
        G.control_problem(kind, beta=1e-3, method=method, max_iterations=3000, **keywords).solve()


@pytest.mark.parametrize("method", ["newton", "interior-point"])
def test_an_unfinished_optimizer_hands_over_an_admissible_control(method):
    with pytest.raises(gp.ConvergenceError, match="limit of 2 steps") as caught:
        gp.GridGraph((17, 17)).distributed_control(
            1e-6,
            target=hill,
            bounds=(0, 9),
            dirichlet=0,
            method=method,
            solver="direct",
            max_iterations=2,
        )
    assert 0 <= caught.value.result.control.min() <= caught.value.result.control.max() <= 9
