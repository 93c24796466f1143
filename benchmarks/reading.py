"""Reading edge lists: speed against networkx, and growth with the size of the file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
from harness import in_new_process, run_parts, table, verdict

#: A name, a line, a header, and the options that networkx needs.
KINDS = [
    ("integer ids", "{0} {1}", "", "nodetype=int"),
    ("names", "user{0} user{1}", "", ""),
    (
        "CSV with lengths",
        "{0},{1},{2:.3f}",
        "# source,target,length\n",
        "nodetype=int, delimiter=',', data=[('length', float)]",
    ),
]
OURS = "import graphpde as gp\nread = lambda path: gp.read_graph(path, reciprocal='merge')"


def write(path: Path, lines: int, line: str, header: str) -> None:
    rng = np.random.default_rng(0)
    columns = *rng.integers(lines // 5, size=(2, lines)).tolist(), rng.uniform(1, 9, lines).tolist()
    path.write_text(header + "\n".join(map(line.format, *columns)) + "\n")


def measure(reader: str, path: Path) -> tuple[float, float]:
    timed = f"start = perf_counter()\ngraph = read({str(path)!r})\nseconds = perf_counter() - start"
    program = f"{reader}\n{timed}"
    seconds, peaks = zip(*(in_new_process(program) for _ in range(3)), strict=True)
    return median(seconds), median(peaks)


def speed() -> None:
    def rows(path: Path) -> Iterator[list[str]]:
        for name, line, header, options in KINDS:
            write(path, 10**6, line, header)
            networkx = (
                f"import networkx as nx\nread = lambda path: nx.read_edgelist(path, {options})"
            )
            theirs, ours = measure(networkx, path), measure(OURS, path)
            cells = (f"{seconds:.2f} s, {peak:.2f} GB" for seconds, peak in (theirs, ours))
            yield [
                name,
                *cells,
                f"{theirs[0] / ours[0]:.1f}",
                verdict("3", theirs[0] >= 3 * ours[0]),
            ]

    with tempfile.TemporaryDirectory() as folder:
        header = "a million lines", "networkx", "graphpde", "ratio", "target"
        table("Reading an edge list", header, rows(Path(folder, "edges.txt")))


def growth() -> None:
    def rows(path: Path) -> Iterator[list[str]]:
        for lines in (250_000, 1_000_000, 4_000_000):
            write(path, lines, *KINDS[0][1:3])
            seconds, peak = measure(OURS, path)
            yield [f"{lines:,}", f"{seconds:.2f} s", f"{peak:.2f} GB"]

    with tempfile.TemporaryDirectory() as folder:
        table("Growth", ("lines", "time", "peak of the process"), rows(Path(folder, "edges.txt")))


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "growth": growth})
