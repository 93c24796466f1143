"""The files that a command writes."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from graphpde.cli.arguments import UsageError
from graphpde.cli.inputs import given
from graphpde.support.extras import optional
from graphpde.support.files import PICTURES, STEADY_EXPORTS, TIME_EXPORTS

_FILES = ("output", "plot", "plot_controls", "animate", "explore")
_NEEDS = {".html": ["plotly.graph_objects"], ".gpkg": ["geopandas", "pyogrio"]}


def check_outputs(options: argparse.Namespace) -> None:
    """Raise if an output file cannot be written as asked, before any work is done."""
    files = given(options, *_FILES)
    if getattr(options, "raised", False) and not files.keys() & {"plot", "animate"}:
        raise UsageError("--raised is a kind of picture; add --plot FILE")
    if given(options, "at") and "plot" not in files:
        raise UsageError("--at is the time of a picture; add --plot FILE")
    if given(options, "record") and (files.keys() & {"animate", "explore"} or given(options, "at")):
        raise UsageError(
            "--record keeps only the last state on the whole graph; leave out --record, or else "
            "--animate, --explore and --at"
        )
    exports = TIME_EXPORTS if given(options, "time") else STEADY_EXPORTS
    saved = (
        (".gpde",) if options.command == "info" or given(options, "record") else (".gpde", *exports)
    )
    saved = (".gpde", ".csv") if options.command in ("fit", "water") else saved
    names = [
        *given(options, "graph", "nodes").values(),
        *given(options, "sensors").get("sensors", []),
    ]
    inputs = [Path(name).resolve() for name in names if len(name) < 256]
    for option, name in files.items():
        suffixes = {"output": saved, "animate": (".gif",), "explore": (".html",)}.get(
            option, PICTURES
        )
        if Path(name).suffix.lower() not in suffixes:
            raise UsageError(f"cannot write {name}; end its name with {', '.join(suffixes)}")
        if not Path(name).parent.is_dir():
            raise UsageError(f"cannot write {name}: there is no folder {Path(name).parent}")
        if Path(name).resolve() in inputs:
            raise UsageError(f"{name} is the input; write to another file")
        if Path(name).is_dir():
            raise UsageError(f"cannot write {name}: it is a folder; name a file")
        for module in _NEEDS.get(Path(name).suffix.lower(), ()):
            optional(module, f"writing {name}")


def write_outputs(options: argparse.Namespace, subject: Any) -> dict[str, str]:
    """Save and draw a graph, a field or a result, and return the files by their option."""
    files = given(options, *_FILES)
    style = given(options, "raised")
    if name := files.get("output"):
        (subject.save if name.lower().endswith(".gpde") else subject.export)(name)
    if name := files.get("explore"):
        (subject.state if options.command == "fit" else subject).explore(name)
    if files.keys() - {"output", "explore"}:
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        if name := files.get("plot"):
            moment = {"time": options.at} if given(options, "at") else {}
            subject.plot(name, **style, **moment)
        if name := files.get("plot_controls"):
            subject.plot_controls(name)
        if name := files.get("animate"):
            subject.animate(name, **style)
        plt.close("all")
    return files
