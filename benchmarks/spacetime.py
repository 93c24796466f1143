"""Space-time control: multigrid against SuperLU, growth with the mesh, and adaptive refinement."""

from collections.abc import Iterator
from typing import Any

from harness import first_call, growth, run_parts, table, timed, verdict
from paper_spacetime import EXAMPLES, solve


def speed() -> None:
    solve("moving target", 4)  # this pays for start-up
    (ours, found), (theirs, other) = (
        timed(lambda n, x=solver: solve("moving target", n, solver=x), lambda: 32, repeats)
        for solver, repeats in (("auto", 3), ("direct", 1))
    )
    ratio, gap = theirs / ours, abs(found.objective / other.objective - 1)
    row = (
        f"{theirs:.1f} s",
        f"{ours:.2f} s",
        f"{ratio:.0f}",
        verdict("10", ratio >= 10),
        f"{gap:.0e}",
    )
    header = "SuperLU", "multigrid", "ratio", "target", "difference of the objectives"
    table("The moving target at h = 1/32", header, [row])


def scaling() -> None:
    for example in EXAMPLES:
        sizes = {f"1/{n}": n for n in (16, 32, 64)}
        growth(example.capitalize(), sizes, lambda n, x=example: solve(x, n), 16)


def largest() -> None:
    seconds, peak = first_call("paper_spacetime", "solve('moving target', 128)")
    row = f"{seconds:.0f} s", f"{peak:.1f} GB", verdict("16 GB", peak < 16)
    table("The moving target at h = 1/128", ("time", "peak of the process", "at most"), [row])


def adaptive() -> None:
    uniform = solve("turning wave", 128).meshes
    limit = uniform[-1].objective + (uniform[-1].objective - uniform[-2].objective) / 3

    def rows() -> Iterator[list[Any]]:
        for name, meshes in (
            ("uniform", uniform),
            ("adaptive", solve("turning wave", 8, refine=4).meshes),
        ):
            for mesh in meshes[1:]:
                error = mesh.objective / limit - 1
                yield [name, f"{mesh.vertices:,}", f"{mesh.objective:.7f}", f"{error:+.2%}"]

    header = "mesh", "vertices", "objective", f"against the extrapolated {limit:.7f}"
    table("The turning wave", header, rows())


if __name__ == "__main__":
    parts = speed, scaling, largest, adaptive
    run_parts(__doc__, {part.__name__: part for part in parts})
