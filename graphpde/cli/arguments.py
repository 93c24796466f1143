"""The options of the command."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from graphpde import __version__


class UsageError(Exception):
    """The command line is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse misses -1e-3

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def number_or_name(text: str) -> float | str:
    """A number, or else the text as the name of an attribute."""
    try:
        return float(text)
    except ValueError:
        return text


def _bound(text: str) -> float | str | None:
    return None if text.lower() == "none" else number_or_name(text)


def parser() -> argparse.ArgumentParser:
    """The parser for all subcommands. Options that are not given are None."""
    main = _Parser(prog="graphpde", description="PDEs and optimal control on networks.")
    main.add_argument("--version", action="version", version=f"graphpde {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=description, description=description)
        _graph_options(sub)
        group = sub.add_argument_group("output")
        group.add_argument("--json", action="store_true", help="print JSON in place of a summary")
        group.add_argument("--plot", metavar="FILE", help="draw to a .png, .pdf or .svg file")
        if name != "info":
            group.add_argument("--raised", action="store_true", help="draw the state in 3D")
            _equation_options(sub)
        return sub

    _control_options(command("control", "find the optimal Dirichlet control on a network"))
    command("info", "describe a network")
    return main


def _graph_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "graph",
        help="minnesota, facebook, star, l_shape or erdos_renyi; arguments follow a colon, as in "
        "star:20, erdos_renyi:500,0.02 or minnesota:geodesic",
    )


def _equation_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "equation", "-(diffusion y')' + potential y = source; DATA is a number or an edge attribute"
    )
    for name, default in (("source", 0), ("diffusion", 1), ("potential", 0)):
        group.add_argument(
            f"--{name}", type=number_or_name, metavar="DATA", help=f"default {default}"
        )
    group.add_argument(
        "--intervals", type=number_or_name, metavar="N", help="per edge, or 'exact'; default 16"
    )
    group.add_argument("--h", type=float, help="in place of that, the greatest interval length")


def _control_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("control", "minimize |y - target|^2 / 2 + beta |u|^2 / 2")
    group.add_argument("--beta", type=float, required=True, help="the cost of the control")
    group.add_argument("--target", type=number_or_name, metavar="DATA", help="default 1")
    group.add_argument(
        "--controls",
        nargs="+",
        metavar="LABEL",
        help="vertex labels, every:K or random:K[:SEED]; default the boundary",
    )
    group.add_argument(
        "--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="each a number or 'none'"
    )
    group = sub.add_argument_group("solver")
    group.add_argument("--solver", help="reduced (the default), direct, minres or gmres")
    group.add_argument("--preconditioner", help="simple, two-term or matching")
    group.add_argument("--inner", help="factorization or amg, inside those")
    group.add_argument("--tol", type=float, help="default 1e-8")
    group.add_argument("--max-iterations", type=int, metavar="N")
