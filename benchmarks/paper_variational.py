"""Tables 1 and 2 of the paper on variational discretization, its figures in brackets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import run_parts, table
from numpy.polynomial import Polynomial

import graphpde as gp

SIDES = ("bottom", "right", "top", "left")


def q(s: np.ndarray) -> np.ndarray:
    return 8 * (s - 0.5) ** 2 + 0.58


def r(s: np.ndarray) -> np.ndarray:
    return 1 - 16 * s * ((s - 0.5) ** 2 - 21 / 400) * (s - 1)


def by_side(*functions: Any) -> dict[str, Any]:
    """Functions of the coordinate that runs along each side."""
    return {
        side: lambda p, f=f, axis=axis: f(getattr(p, axis))
        for side, axis, f in zip(SIDES, "xyxy", functions, strict=True)
    }


OPTIMUM = (lambda s: s**3, lambda s: np.minimum(q(s), 1), lambda s: s**2, lambda s: 0 * s)
WANTED = (lambda s: s**3, lambda s: np.minimum(q(s), r(s)), lambda s: s**2, lambda s: s * (s - 1))
COMMON = {"beta": 1.0, "bounds": (0, 1), "robin": 1.0}
EXAMPLES = {
    1: {
        "potential": lambda p: 1 + p.x**2 - p.y**2,
        "source": lambda p: -2 + (1 + p.x**2 - p.y**2) * (1 + 2 * p.x**2 + p.x * p.y - p.y**2),
        "target": lambda p: p.x**2 + p.x * p.y,
        "state_cost": 1.0,
        "control_cost": by_side(*(lambda s, w=w: -1 - w(s) for w in WANTED)),
        "flux": by_side(
            Polynomial([1, -1, 2, -1]),
            lambda s: 7 + 2 * s - s**2 - np.minimum(q(s), 1),
            Polynomial([-2, 2, 1]),
            Polynomial([1, -1, -1]),
        ),
    },
    2: {
        "potential": lambda p: p.y**2 + p.x * p.y,
        "source": lambda p: -2 + (p.y**2 + p.x * p.y) * (1 + p.x**2 + p.x * p.y),
        "target": lambda p: 1 + (p.x + p.y) ** 2,
        "boundary_reaction": Polynomial([0, 0, 1]),
        "state_cost": lambda p: -3 - 2 * p.x**2 - 2 * p.x * p.y,
        "control_cost": by_side(*(lambda s, w=w: 1 - w(s) for w in WANTED)),
        "flux": by_side(
            Polynomial([2, -1, 3, -1, 1]),
            lambda s: 8 + 6 * s + s**2 - np.minimum(q(s), 1),
            Polynomial([2, 4, 3, 2, 1]),
            Polynomial([2, -1]),
        ),
    },
}
PAPER = {
    1: ((4.10e-5, 3.73e-5), (1.03e-5, 9.34e-6), (2.58e-6, 2.34e-6),
        (6.44e-7, 5.84e-7), (1.61e-7, 1.46e-7), (4.03e-8, 3.65e-8)),
    2: ((8.75e-5, 1.89e-4), (2.20e-5, 5.11e-5), (5.50e-6, 1.33e-5),
        (1.38e-6, 3.42e-6), (3.44e-7, 8.66e-7), (8.61e-8, 2.18e-7)),
}  # fmt: skip


def solve(example: int, level: int, diagonal: str = "rising", **keywords: Any) -> gp.ControlResult:
    """On squares of the side 2^−level."""
    graph = gp.GridGraph((2**level + 1,) * 2, element="P1", diagonal=diagonal)
    return graph.neumann_control(
        **COMMON | EXAMPLES[example] | {"discretization": "variational"} | keywords
    )


def errors(result: gp.ControlResult) -> np.ndarray:
    """Those of the control, in L2 and in the maximum norm, from 2^15 points on each side."""
    s = (np.arange(2**15) + 0.5) / 2**15
    lines = ((s, 0 * s), (1 + 0 * s, s), (s, 1 + 0 * s), (0 * s, s))
    gaps = np.array(
        [result.control.at(np.column_stack(x)) - u(s) for x, u in zip(lines, OPTIMUM, strict=True)]
    )
    return np.array([np.sqrt((gaps**2).mean(axis=1).sum()), np.abs(gaps).max()])


def show(example: int) -> None:
    def rows() -> Iterator[list[Any]]:
        before = None
        for level, theirs in enumerate([None, *PAPER[example]], 3):
            results = (
                solve(example, level, tol=1e-11),
                solve(example, level, "falling", tol=1e-11),
                solve(example, level, discretization="nodal"),
            )
            now = np.concatenate([errors(result) for result in results])
            if before is not None:
                cells = [
                    f"{e:.2e} ({order:.2f})"
                    for e, order in zip(now, np.log2(before / now), strict=True)
                ]
                yield [
                    f"2^-{level}",
                    *cells[:4],
                    "[{:.2e}, {:.2e}]".format(*theirs),
                    *cells[4:],
                    results[0].iterations,
                ]
            before = now

    header = (
        "h",
        "rising: L2",
        "max",
        "falling: L2",
        "max",
        "the paper",
        "nodal: L2",
        "max",
        "Newton steps",
    )
    table(f"Table {example}: errors of the control (orders)", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {"1": lambda: show(1), "2": lambda: show(2)})
