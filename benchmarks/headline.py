"""The README's table of speeds. With --against, this checkout beside another one instead."""

import argparse
import json
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from harness import table, timed

import graphpde as gp

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 3  # in which the two sides take turns, so that a busy moment does not hit only one


class Race(NamedTuple):
    """Two functions, each of which returns the seconds that its side needs."""

    ours: Callable[[], float]
    theirs: Callable[[], float]


def seconds(run: Callable[[Any], Any], build: Callable[[], Any], repeats: int) -> Callable:
    return lambda: timed(run, build, repeats)[0]


def plain(is_uneven: bool = False, varies: bool = False, steps: int = 0) -> Race:
    import baseline
    import parabolic
    import steady

    build = steady.uneven_minnesota if is_uneven else gp.datasets.minnesota
    potential, graph = steady.wave if varies else 1.0, build()
    arrays = np.array(graph.edges), graph.lengths, np.arange(0, graph.n_vertices, 4)
    if not steps:
        data = 256, steady.BETA, potential, steady.SOURCE
        return Race(
            seconds(partial(steady.solve, intervals=256, potential=potential), build, 9),
            seconds(lambda _: baseline.dirichlet_control(*arrays, *data), tuple, 1),
        )
    data = 64, parabolic.BETA, potential, parabolic.SOURCE, steps
    return Race(
        seconds(
            lambda g: parabolic.problem(g, 64, steps, potential).solve().state.values, build, 3
        ),
        seconds(lambda _: baseline.parabolic_control(*arrays, *data), tuple, 1),
    )


def bounded(label: str) -> Race:
    import constrained
    import problems

    graph, cases = problems.problems("minnesota")
    keywords = cases[label]

    def solve(_: Any) -> gp.ControlResult:
        return graph.control_problem(**keywords).solve()

    return Race(
        seconds(solve, tuple, 3),
        lambda: constrained.quickest(constrained.by_piqp, solve(None), keywords)[0],
    )


def neuron(is_active: bool) -> Race:
    import cable

    graph, diameters = cable.cylinders()
    run = partial(cable.by_graphpde, diameters=diameters)
    if is_active:
        import systems

        system, time = systems.hodgkin_huxley(graph, diameters), gp.TimeGrid(100, 4000, order=2)

        def run(graph: gp.MetricGraph) -> Any:
            return system.solve(time, record=graph.vertices[:1])

    return Race(
        seconds(run, lambda: graph, 3),
        lambda: timed(cable.in_neuron(graph, diameters, is_active), tuple, 3)[0],
    )


def chlorine() -> Race:
    import water

    network = water.model("Net6")
    hydraulics = gp.hydraulics(network)
    given, unrouted = hydraulics.chemical(), partial(pickle.loads, pickle.dumps(hydraulics.graph))
    return Race(
        seconds(lambda graph: graph.solve(**given).at_vertices(), unrouted, 3),
        lambda: water.epanet_seconds(network),
    )


def species(name: str) -> Race:
    import systems

    theirs, ours = getattr(systems, f"{name}_solvers")()
    right = theirs(1e-9)
    runs = [partial(run, systems.loosest(run, right, 1e-4)) for run in (ours, theirs)]
    return Race(*(seconds(lambda _, run=run: run(), tuple, 5) for run in runs))


#: For each row, the other program, and the function that prepares the race.
ROWS: dict[str, tuple[str, Callable[[], Race]]] = {
    "Dirichlet control on Minnesota's roads, 845,000 unknowns": ("a SciPy script", plain),
    "the same with uneven lengths": ("a SciPy script", partial(plain, is_uneven=True)),
    "the same with a varying potential": ("a SciPy script", partial(plain, varies=True)),
    "20 time steps, 4 million unknowns": ("a SciPy script", partial(plain, steps=20)),
    "a state bound, with inflows at the dead ends": (
        "PIQP",
        partial(bounded, "state bound, Neumann"),
    ),
    "a state bound, with a source on all roads": (
        "PIQP",
        partial(bounded, "state bound, distributed"),
    ),
    "a passive neuron, 4,000 steps": ("NEURON", partial(neuron, False)),
    "a spiking neuron, 4,000 steps": ("NEURON", partial(neuron, True)),
    "two days of chlorine in 3,800 pipes": ("EPANET", chlorine),
    "an epidemic on the Facebook network": ("SciPy's RK45", partial(species, "epidemic")),
    "two species that diffuse along the roads": ("SciPy's BDF", partial(species, "roads")),
}


def shown(time: float) -> str:
    return f"{1e3 * time:.0f} ms" if time < 0.1 else f"{time:.2f} s"


def measure(label: str, sides: int) -> None:
    """Print the times of a row. Each row has its own process, as the peers keep global state."""
    warnings.simplefilter("ignore")
    race = ROWS[label][1]()
    race.ours()  # this compiles
    rounds = [[side() for side in race[:sides]] for _ in range(ROUNDS if sides == 2 else 1)]
    print(json.dumps([gp.__file__, *map(median, zip(*rounds, strict=True))]))


def measured(label: str, checkout: Path, sides: int) -> list[float] | str:
    """The times of a row with the library of a checkout, or the reason why there are none."""
    run = subprocess.run(
        [sys.executable, __file__, "--row", label, "--sides", str(sides)],
        env=os.environ | {"PYTHONPATH": str(checkout), "GRAPHPDE_COMPILE": "always"},
        capture_output=True,
        text=True,
    )
    if run.returncode:
        return f"not run: {(run.stderr.strip().splitlines() or ['it crashed'])[-1][:80]}"
    file, *times = json.loads(next(x for x in run.stdout.splitlines() if x.startswith('["')))
    if not Path(file).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is not a checkout of graphpde")
    return times


def beside_peers(labels: list[str]) -> Iterator[list[str]]:
    for label in labels:
        if isinstance(times := measured(label, ROOT, 2), str):
            yield [label, times, "", ""]
            continue
        ratio = times[1] / times[0]
        other = f"{ROWS[label][0]}, {shown(times[1])}"
        yield [label, shown(times[0]), other, f"{ratio:.{int(ratio < 10)}f}"]


def beside_checkout(labels: list[str], other: Path) -> Iterator[list[str]]:
    for label in labels:
        rounds = [[measured(label, x, 1) for x in (ROOT, other)] for _ in range(ROUNDS)]
        sides = list(zip(*rounds, strict=True))
        times = [x[0] if isinstance(x[0], str) else float(np.median(x)) for x in sides]
        cells = [x if isinstance(x, str) else shown(x) for x in times]
        has_both = not any(isinstance(x, str) for x in times)
        yield [label, *cells, f"{times[1] / times[0]:.2f}" if has_both else ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows with one of these words")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    parser.add_argument("--sides", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    labels = [x for x in ROWS if not given.words or any(word in x for word in given.words)]
    if given.row:
        measure(given.row, given.sides)
    elif given.against:
        header = "problem", "this checkout", "the other", "speed-up"
        table("Two checkouts", header, beside_checkout(labels, given.against.resolve()))
    else:
        table("Speed", ("problem", "graphpde", "the other", "speed-up"), beside_peers(labels))
