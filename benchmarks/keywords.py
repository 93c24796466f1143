"""The cost of each keyword in plain solves, and of the first call in a process."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from harness import in_new_process, run_parts, table, timed, verdict
from problems import GRAPHS, problems

STEADY, IN_TIME = 50, 150  # plain solves


def seconds(graph: Any, keywords: dict[str, Any]) -> float:
    """Only short runs are repeated."""

    def solve(_: Any) -> Any:
        return graph.control_problem(**keywords).solve()

    first = timed(solve, lambda: None, 1)[0]
    return first if first > 4 else timed(solve, lambda: None, 9 if first < 0.2 else 3)[0]


def costs(name: str) -> None:
    graph, cases = problems(name)

    def rows() -> Iterator[list[str]]:
        plain = seconds(graph, cases["plain"])
        for label, keywords in cases.items():
            taken = plain if label == "plain" else seconds(graph, keywords)
            most = IN_TIME if "time" in keywords else STEADY
            limit = verdict(f"{most}", taken <= most * plain)
            yield [label, f"{taken:.3g} s", f"{taken / plain:.0f}", limit]

    table(name, ("problem", "time", "plain solves", "at most"), rows())


def first_calls() -> None:
    def row(label: str) -> list[str]:
        solve = f"graph.control_problem(**cases[{label!r}]).solve()\n"
        start = "from problems import *\ngraph, cases = problems('minnesota')\n"
        clocked = f"start = perf_counter()\n{solve}seconds = perf_counter() - start"
        later = in_new_process(start + solve + clocked)[0]
        first = min(in_new_process(start + clocked)[0] for _ in range(3))
        return [label, f"{first:.2f} s", f"{later:.2f} s", verdict("1 s more", first <= later + 1)]

    labels = "plain", "state bound, Neumann", "bounded distributed", "wind", "reaction", "100 steps"
    table("In a new process", ("Minnesota", "first", "second", "at most"), map(row, labels))


if __name__ == "__main__":
    run_parts(__doc__, {name: partial(costs, name) for name in GRAPHS} | {"first": first_calls})
