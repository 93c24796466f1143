"""Turn the words of a command line into graphs and labels."""

from __future__ import annotations

import argparse
import inspect
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

from graphpde import GridGraph, MetricGraph, TimeGrid, datasets, read_graph
from graphpde.cli.arguments import UsageError, number_or_name
from graphpde.errors import suggestion

_DATASETS: dict[str, Callable[..., MetricGraph]] = {
    **{name: getattr(datasets, name) for name in datasets.__all__},
    "facebook": datasets.facebook_ego,
    "grid": lambda nx=33, ny=None, nz=None: GridGraph([n for n in (nx, ny, nz) if n is not None]),
}
_READING = (
    *("format", "length", "nodes", "source_column", "target_column", "reciprocal", "snap"),
    *("crossings", "header", "loops", "delimiter", "decimal", "comments", "encoding"),
)


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that are on the command line."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def load_graph(options: argparse.Namespace) -> MetricGraph:
    """The graph that the command line names. A file wins over a data set of the same name."""
    reading = given(options, *_READING)
    name, _, rest = options.graph.partition(":")
    make = _DATASETS.get(name.lower().replace("-", "_"))
    path = Path(options.graph)
    if path.exists() and not path.is_dir():
        graph = read_graph(path, **{key.removesuffix("_column"): x for key, x in reading.items()})
    elif make is None:
        advice = suggestion(name, _DATASETS)
        raise UsageError(f"there is no file or data set {options.graph!r}; {advice}")
    elif reading:
        option = next(iter(reading)).replace("_", "-")
        raise UsageError(f"--{option} is for files, and {name} is a data set; see --help")
    else:
        arguments = [_literal(word) for word in rest.split(",") if word]
        names = list(inspect.signature(make).parameters)
        if len(arguments) > len(names):
            raise UsageError(f"{name} takes {', '.join(names) or 'nothing'} after its colon")
        graph = make(*arguments)
    return graph.largest_component() if options.largest_component else graph


def vertex_keywords(
    graph: MetricGraph, options: argparse.Namespace
) -> tuple[MetricGraph, dict[str, Any]]:
    """The keywords that name vertices, and the graph, simplified around them if that is asked."""
    keywords: dict[str, Any] = {}
    for name, words in given(options, "controls", "dirichlet", "robin", "flux").items():
        keywords[name] = (
            labels(graph, words) if name == "controls" else _condition(graph, name, words)
        )
    if options.simplify:
        if isinstance(getattr(options, "advection", None), str | float):
            raise UsageError(
                "--simplify may turn edges round, and --advection follows them; drop one"
            )
        named = [label for x in keywords.values() if isinstance(x, list | dict) for label in x]
        data = given(
            options, "source", "diffusion", "potential", "target", "observe", "initial"
        ).values()
        graph = graph.simplify(named, [name for name in data if isinstance(name, str)])
    return graph, keywords


def time_keywords(options: argparse.Namespace) -> dict[str, TimeGrid]:
    """The keyword ``time``, if the command line has it."""
    if not given(options, "time"):
        for name in given(options, "rule", "at", "animate", "plot_controls"):
            raise UsageError(f"--{name.replace('_', '-')} needs --time END STEPS")
        return {}
    end, steps = options.time
    return {
        "time": TimeGrid(end, int(steps) if steps.is_integer() else steps, **given(options, "rule"))
    }


def _condition(graph: MetricGraph, name: str, words: list[str]) -> Any:
    if len(words) == 1 and "=" not in words[0]:
        return number_or_name(words[0])
    pairs = [word.rpartition("=") for word in words]
    if not all(label for label, _, _ in pairs):
        raise UsageError(f"--{name} takes one number, or pairs like depot=1.5")
    found = [
        (x, number_or_name(value)) for label, _, value in pairs for x in labels(graph, [label])
    ]
    if len(dict(found)) < len(found):
        raise UsageError(f"--{name} names a vertex twice")
    return dict(found)


def _literal(word: str) -> Any:
    with suppress(ValueError):
        return int(word)
    return number_or_name(word)


def labels(graph: MetricGraph, words: list[str]) -> list[Hashable]:
    """The vertices whose labels read like `words`, which may also be joined by commas."""
    known = graph.topology.labels
    by_text = {str(label): label for label in (*known.aliases, *known.names)}
    found: list[Hashable] = []
    for word in words:
        if word in by_text:
            found.append(by_text[word])
        elif match := re.fullmatch(r"every:([1-9]\d*)", word):
            found.extend(graph.vertices[:: int(match[1])])
        elif match := re.fullmatch(r"random:(\d+)(?::(\d+))?", word):
            found.extend(graph.sample_vertices(int(match[1]), int(match[2] or 0)))
        else:
            found.extend(by_text.get(part.strip(), part) for part in word.split(",") if part)
    return found
