"""Timing, tables and command lines for the benchmarks."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import graphpde as gp


def timed(run: Callable[[Any], Any], build: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time of `run` on something freshly built each time, and its last result."""
    times = []
    for _ in range(repeats):
        subject, result = build(), None
        start = time.perf_counter()
        result = run(subject)
        times.append(time.perf_counter() - start)
    return median(times), result


def in_new_process(program: str, **environment: str) -> tuple[float, float]:
    """The seconds that a program leaves in its variable `seconds`, and its peak memory in GB."""
    peak = "[line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1]"
    output = subprocess.check_output(
        [sys.executable, "-c", f"from time import perf_counter\n{program}\nprint(seconds, {peak})"],
        cwd=Path(__file__).parent,
        env=os.environ | environment,
    )
    seconds, kibibytes = output.split()[-2:]
    return float(seconds), int(kibibytes) * 1024 / 1e9


def first_call(module: str, call: str) -> tuple[float, float]:
    """The seconds and the peak memory of a call among a module's names, in a new process."""
    return in_new_process(
        f"from {module} import *\nstart = perf_counter()\n{call}\nseconds = perf_counter() - start"
    )


def growth(title: str, sizes: dict[str, Any], solve: Callable[[Any], Any], most: float) -> None:
    """A table of the time for each size, and its ratio to the one before."""

    def rows() -> Iterator[list[Any]]:
        before = None
        for number, (name, size) in enumerate(sizes.items(), 1):
            seconds, result = timed(solve, lambda x=size: x, 1 if number == len(sizes) else 3)
            ratio = f"{seconds / before:.1f}" if before else ""
            limit = verdict(f"{most}", seconds <= most * before) if before else ""
            yield [name, result.iterations, f"{seconds:.3g} s", ratio, limit]
            before = seconds

    table(title, ("mesh", "steps", "time", "ratio", "at most"), rows())


def table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    header = list(header)
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(map(str, row)), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def verdict(target: str, met: bool) -> str:
    """A target, marked if it was missed."""
    return target if met else f"{target} MISSED"


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        try:
            parts[name]()
        except gp.GraphError as error:
            print(f"\nThe rest of this part is skipped: {error}")
