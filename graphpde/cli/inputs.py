"""Turn the words of a command line into graphs and labels."""

from __future__ import annotations

import argparse
import inspect
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from graphpde import GridGraph, MetricGraph, TimeGrid, datasets, read_graph
from graphpde.cli.arguments import UsageError, number_or_name
from graphpde.io.source import Source
from graphpde.io.tables.readings import read_readings
from graphpde.io.tables.table import TableOptions
from graphpde.support.errors import suggestion
from graphpde.topology.attributes import find_name, numbers

_DATASETS: dict[str, Callable[..., MetricGraph]] = {
    **{name: getattr(datasets, name) for name in datasets.__all__ if name != "sample_path"},
    "facebook": datasets.facebook_ego,
    "grid": lambda nx=33, ny=None, nz=None: GridGraph([n for n in (nx, ny, nz) if n is not None]),
}
_READING = (
    *("format", "length", "nodes", "source_column", "target_column", "reciprocal", "snap"),
    *(
        "crossings",
        "header",
        "loops",
        "delimiter",
        "decimal",
        "comments",
        "encoding",
        "bipartite",
        "sheet",
        "layer",
    ),
)
_DATA: tuple[str, ...] = (
    "source",
    "diffusion",
    "potential",
    "capacity",
    "target",
    "observe",
    "initial",
    "final",
)
_DATA += ("inertia", "initial_velocity", "final_velocity")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the named options that are on the command line, with their values."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def load_graph(options: argparse.Namespace) -> MetricGraph:
    """Return the graph that the command line names. A file wins over a data set of that name."""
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
    graph = graph.largest_component() if options.largest_component else graph
    for word in given(options, *_DATA).values():
        graph = _with_monomial(graph, word)
    if options.split is None:
        if options.within is not None:
            raise UsageError(
                "--within applies only to --split LABEL=X,Y; add --split, or leave out --within"
            )
        return graph
    return graph.split(dict(_numbers("split", options.split)), within=options.within)


def _with_monomial(graph: MetricGraph, word: Any) -> MetricGraph:
    """Add an edge attribute for data like ``0.8*diameter^2``, with that text as its name."""
    pattern = r"(?:([^*]+)\*)?([^*^]+)(?:(?:\^|\*\*)(.+))?"
    found = re.fullmatch(pattern, word) if isinstance(word, str) else None
    if not found or word in graph.edge_attributes or found[2] not in graph.edge_attributes:
        return graph
    factor, power = (number_or_name(found[k] or "1") for k in (1, 3))
    if isinstance(factor, str) or isinstance(power, str):
        raise UsageError(f"{word!r} is not of the form FACTOR*ATTRIBUTE^POWER, like 0.8*diameter^2")
    with np.errstate(all="ignore"):  # a later check reports any bad value, with its edge
        return graph.with_attributes(
            **{word: factor * numbers(graph.edge_attributes[found[2]]) ** power}
        )


def _numbers(name: str, words: list[str]) -> Iterator[tuple[str, list[float]]]:
    """Yield the label and the numbers of words like ``gauge=1.5,2``. A blank number is NaN."""
    for word in words:
        label, _, values = word.rpartition("=")
        try:
            found = [float(x or "nan") for x in values.split(",")]
        except ValueError:
            label = ""
        if not label:
            raise UsageError(f"--{name} takes labels with numbers, like gauge=1.5,2, not {word!r}")
        yield label, found


def reactions(graph: MetricGraph, options: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords ``reaction`` and ``boundary_reaction``, if they are given."""
    pairs = given(options, "reaction", "boundary_reaction").items()
    return {name: _reaction(graph, "--" + name.replace("_", "-"), words) for name, words in pairs}


def _reaction(graph: MetricGraph, option: str, words: list[str]) -> str | dict[Any, Any]:
    """Return a formula, or else a polynomial's coefficients by power.

    The words of a polynomial are all its coefficients, starting with the constant, or pairs like
    ``2=rate``. A formula is one word, unless the shell has split it at its signs.
    """
    first = words[0]
    attributes = {**graph.edge_attributes, **graph.vertex_attributes}
    is_data = not isinstance(number_or_name(first), str) or (
        first != "y" and find_name(attributes, first)
    )
    is_formula = len(words) == 1 and not (is_data or re.match(r"[^=<>!(]+=(?!=)", first))
    if is_formula or {"+", "-", "/", "**"}.intersection(words):
        return " ".join(words)
    pairs = [word.rpartition("=") for word in words]
    if len({bool(power) for power, _, _ in pairs}) > 1:
        raise UsageError(f"{option} takes a formula, all coefficients, or pairs like 2=rate")
    if len({n for n, _, _ in pairs if n}) not in (0, len(pairs)):
        raise UsageError(f"{option} names a power twice")
    return {_literal(n) if n else k: number_or_name(x) for k, (n, _, x) in enumerate(pairs)}


def vertex_keywords(
    graph: MetricGraph, options: argparse.Namespace
) -> tuple[MetricGraph, dict[str, Any]]:
    """Return the graph, and the keywords that name vertices.

    With ``--simplify``, the graph is simplified, but keeps the vertices that are named.
    """
    keywords: dict[str, Any] = {}
    for name, words in given(options, "controls", "record").items():
        keywords[name] = labels(graph, words)
    for name, words in given(
        options, "dirichlet", "robin", "flux", "storage", "point_mass"
    ).items():
        keywords[name] = _condition(graph, name, words)
    for words in given(options, "sensors").values():
        keywords |= _sensors(graph, words, options)
    if given(options, "start") and "sensors" not in keywords:
        raise UsageError("--start applies only to a table of readings; give --readings FILE")
    if options.simplify:
        for name in given(options, "advection", "flow"):
            raise UsageError(
                f"--simplify may reverse edges, and the sign of --{name} depends on their "
                "direction; leave out one of the two options"
            )
        for name in ("storage", "point_mass"):
            if not isinstance(keywords.get(name, {}), dict):
                option = name.replace("_", "-")
                raise UsageError(
                    f"--simplify drops vertices, and --{option} applies to all vertices; name its "
                    "vertices, as in LABEL=VALUE"
                )
        named = [label for x in keywords.values() if isinstance(x, list | dict) for label in x]
        named += [label for label, _ in _numbers("split", options.split or [])]
        data = [*given(options, *_DATA).values()]
        for law in reactions(graph, options).values():
            if isinstance(law, str):
                data += [x for x in re.findall(r"\w+", law) if x in graph.edge_attributes]
            else:
                data += law.values()
        data += [x for x in given(options, "by").values() if x != "edge"]
        by = [x for x in data if isinstance(x, str) and x != "none"]
        for name in by:
            if not find_name(graph.edge_attributes, name) and name in graph.vertex_attributes:
                raise UsageError(
                    f"--simplify drops vertices, and {name!r} is a vertex attribute; leave out "
                    "--simplify, or do not use that attribute"
                )
        graph = graph.simplify(named, by)
    return graph, keywords


def _sensors(graph: MetricGraph, words: list[str], options: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword ``sensors``. Without ``--time``, a table's times set the time steps."""
    if len(words) > 1 or ("=" in words[0] and not Path(words[0]).is_file()):
        if options.start is not None:
            raise UsageError("--start applies only to a table of readings; leave it out")
        found = _numbers("sensors", words)
        return {
            "sensors": {
                x: v[0] if len(v) == 1 else v for label, v in found for x in labels(graph, [label])
            }
        }
    readings = read_readings(
        Source.open(words[0], options.encoding),
        TableOptions(decimal=options.decimal),
        _by_text(graph),
        options.start,
    )
    if options.time is None and (grid := readings.time_grid()):
        options.time = [grid.end, float(grid.steps)]
        options.steps_follow_readings = True
    return {"sensors": readings.on(time_keywords(options).get("time"))}


def _by_text(graph: MetricGraph) -> dict[str, Hashable]:
    known = graph.topology.labels
    return {str(label): label for label in (*known.aliases, *known.names)}


def time_keywords(options: argparse.Namespace) -> dict[str, TimeGrid]:
    """Return the keyword ``time`` in a dictionary, which is empty without ``--time``."""
    if not given(options, "time"):
        for name in given(
            options, "rule", "order", "periodic", "hold", "at", "animate", "plot_controls"
        ):
            raise UsageError(f"--{name.replace('_', '-')} needs --time END STEPS")
        return {}
    end, steps = options.time
    return {
        "time": TimeGrid(
            end,
            int(steps) if steps.is_integer() else steps,
            **given(options, "rule", "order", "periodic", "hold"),
        )
    }


def _condition(graph: MetricGraph, name: str, words: list[str]) -> Any:
    if len(words) == 1 and "=" not in words[0]:
        return number_or_name(words[0])
    pairs = [word.rpartition("=") for word in words]
    if not all(label for label, _, _ in pairs):
        raise UsageError(f"--{name} takes one number, or pairs like depot=1.5")
    found = [(x, _value(value)) for label, _, value in pairs for x in labels(graph, [label])]
    if len(dict(found)) < len(found):
        raise UsageError(f"--{name} names a vertex twice")
    return dict(found)


def _value(word: str) -> Any:
    """Parse a word as a number, a list of numbers with one for each step, or a name."""
    values = [number_or_name(part) for part in word.split(",")]
    return (
        values
        if len(values) > 1 and not any(isinstance(x, str) for x in values)
        else number_or_name(word)
    )


def _literal(word: str) -> Any:
    with suppress(ValueError):
        return int(word)
    return number_or_name(word)


def labels(graph: MetricGraph, words: list[str]) -> list[Hashable]:
    """Return the vertices whose labels read like `words`, which may also be joined by commas."""
    by_text = _by_text(graph)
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
