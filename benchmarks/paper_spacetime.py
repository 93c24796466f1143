"""The examples of the paper on space-time sparse control. Pictures go to the current folder."""

from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from harness import run_parts, table
from numpy.polynomial import Polynomial

import graphpde as gp

TIMES = (0.25, 0.5, 0.75)


def moving_target(p: Any) -> np.ndarray:
    return sum(
        np.exp(-20 * ((p.x - place) ** 2 + (p.y - place) ** 2 + (p.t - time) ** 2))
        for place, time in ((0.2, 0.2), (0.7, 0.9))
    )


def turning_wave(p: Any) -> np.ndarray:
    angle = 2 * np.pi / 3 * min(0.75, p.t)
    along = np.cos(angle) * p.x + np.sin(angle) * p.y
    third = (np.cos(angle) + np.sin(angle)) / 3
    fronts = 70 * (third - along), 70 * (along - 2 * third)
    return sum(1 / (1 + np.exp(front / 2**0.5)) for front in fronts) - 1


EXAMPLES: dict[str, dict[str, Any]] = {
    "moving target": {
        "beta": 1e-4, "sparsity": 0.004, "bounds": (-10, 20), "target": moving_target,
        "dirichlet": 0,
    },
    "turning wave": {
        "beta": 1e-6, "sparsity": 1e-4, "bounds": (-100, 100), "target": turning_wave,
        "initial": turning_wave,
    },
}  # fmt: skip


def solve(example: str, n: int, **keywords: Any) -> Any:
    """With h = 1/n in space and time."""
    common = {"reaction": Polynomial.fromroots([0, 0.25, -1]), "discretization": "space-time"}
    data = EXAMPLES[example] | common | {"time": gp.TimeGrid(1, n)} | keywords
    return gp.GridGraph((n + 1, n + 1)).distributed_control(**data)


@cache
def both(example: str) -> dict[str, Any]:
    return {"sparse": solve(example, 64), "not sparse": solve(example, 64, sparsity=0)}


def steps() -> None:
    def row(example: str, name: str, r: Any) -> list[Any]:
        zero, sparsity = r.control.values == 0, EXAMPLES[example]["sparsity"] * (name == "sparse")
        agree = np.array_equal(zero, abs(r.adjoint.means()) <= sparsity)
        per_mesh = ", ".join(str(mesh.steps) for mesh in r.meshes)
        mean = f"{np.mean(r.linear_iterations):.0f}"
        return [
            f"{example}, {name}",
            f"{r.objective:.6f}",
            per_mesh,
            mean,
            f"{zero.mean():.0%}",
            agree,
        ]

    header = (
        "h = 1/64",
        "objective",
        "Newton steps by mesh",
        "GMRES",
        "zeros",
        "as the adjoint says",
    )
    table("Examples", header, (row(x, *case) for x in EXAMPLES for case in both(x).items()))

    figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for ax, example in zip(axes, EXAMPLES, strict=True):
        for name, result in both(example).items():
            residuals = [step.residual for step in result.history]
            ax.semilogy(range(1, len(residuals) + 1), residuals, "o-", label=name)
        ax.set(title=example, xlabel="Newton step on the finest mesh")
        ax.locator_params(axis="x", integer=True)
    axes[0].set_ylabel("relative residual")
    axes[0].legend(frameon=False)
    figure.savefig("spacetime_residuals.png", dpi=150)


def controls() -> None:
    for example in EXAMPLES:
        high = EXAMPLES[example]["bounds"][1]
        figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
        for row, (name, result) in zip(axes, both(example).items(), strict=True):
            for ax, time in zip(row, TIMES, strict=True):
                style = {"cmap": "RdBu_r", "vmin": -high, "vmax": high, "colorbar": ax is row[-1]}
                result.control.plot(ax, time=time, title=f"{name}, t = {time}", **style)
        figure.savefig(f"spacetime_{example.replace(' ', '_')}.png", dpi=150)


def mesh() -> None:
    result = solve("turning wave", 8, refine=3)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    for ax, time in zip(axes, TIMES, strict=True):
        result.plot_mesh(ax, time=time)
    figure.savefig("spacetime_mesh.png", dpi=150)


if __name__ == "__main__":
    run_parts(__doc__, {"steps": steps, "controls": controls, "mesh": mesh})
