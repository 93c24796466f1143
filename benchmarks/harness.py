"""Timing, tables and command lines for the benchmarks."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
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
