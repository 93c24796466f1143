"""Turn the words of a command line into graphs and labels."""

from __future__ import annotations

import argparse
import inspect
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

from graphpde import MetricGraph, datasets
from graphpde.cli.arguments import UsageError, number_or_name
from graphpde.errors import suggestion

_DATASETS: dict[str, Callable[..., MetricGraph]] = {
    **{name: getattr(datasets, name) for name in datasets.__all__},
    "facebook": datasets.facebook_ego,
}


def load_graph(options: argparse.Namespace) -> MetricGraph:
    """The graph that the command line names."""
    name, _, rest = options.graph.partition(":")
    make = _DATASETS.get(name.lower().replace("-", "_"))
    if make is None:
        raise UsageError(f"there is no data set {options.graph!r}; {suggestion(name, _DATASETS)}")
    arguments = [_literal(word) for word in rest.split(",") if word]
    names = list(inspect.signature(make).parameters)
    if len(arguments) > len(names):
        raise UsageError(f"{name} takes {', '.join(names) or 'nothing'} after its colon")
    return make(*arguments)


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
