"""Grids: the default against the H1 paper's solver, growth with the mesh, and peak memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import paper_h1
import paper_variational
from harness import first_call, growth, run_parts, table, timed, verdict

import graphpde as gp


def cube(n: int, **keywords: Any) -> gp.ControlResult:
    """The problem of the H1 paper's Table 1, or with `time` that of its Table 4."""
    wave = paper_h1.growing_wave
    data = {"target": wave, "dirichlet": wave} if "time" in keywords else {}
    data = {
        "target": paper_h1.patch,
        "dirichlet": 0,
        "regularization": "H1",
        "mass": "lumped",
    } | data
    return gp.GridGraph((n, n, n)).distributed_control(1e-6, **data | keywords)


def speed() -> None:
    truth = np.asarray(cube(65, tol=1e-12).control)

    def run(**keywords: Any) -> tuple[float, float]:
        seconds, result = timed(lambda n: cube(n, **keywords), lambda: 65, 1 if keywords else 5)
        return seconds, abs(np.asarray(result.control) - truth).max() / abs(truth).max()

    (ours, error), (theirs, other) = run(), run(preconditioner="matching", inner="amg")
    ratio = theirs / ours
    row = f"{theirs:.1f} s", f"{ours:.2f} s", f"{ratio:.0f}", verdict("10", ratio >= 10)
    header = "MINRES with multigrid", "default", "ratio", "target", "errors of the two controls"
    table("Table 1's problem at 65³", header, [[*row, f"{other:.0e} / {error:.0e}"]])


def scaling() -> None:
    growth("Table 1's problem", {f"{n}³": n for n in (33, 65, 129)}, cube, 12)
    levels = {f"2^-{level}": level for level in (7, 8, 9)}
    for example in (1, 2):
        title = f"Variational example {example}"
        growth(title, levels, lambda k, x=example: paper_variational.solve(x, k), 6)


def memory() -> None:
    def rows() -> Iterator[list[str]]:
        for name, call, limit in (
            ("Table 1's problem at 129³", "cube(129)", 4),
            ("Table 4's problem at 65³, 20 steps", "cube(65, time=paper_h1.steps())", 6),
            ("variational example 1, h = 2^-10", "paper_variational.solve(1, 10)", 6),
            ("variational example 2, h = 2^-10", "paper_variational.solve(2, 10)", 1.75),
        ):
            seconds, peak = first_call("cells", call)
            yield [name, f"{seconds:.1f} s", f"{peak:.2f} GB", verdict(f"{limit} GB", peak < limit)]

    table("Memory", ("case", "time", "peak of the process", "at most"), rows())


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "scaling": scaling, "memory": memory})
