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
        # argparse would take -1e-3 and -y*(1-y) for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|(inf|y)$|(?!-).*[*/(+])")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def number_or_name(text: str) -> float | str:
    """Return the text as a number, or else unchanged as the name of an attribute."""
    try:
        return float(text)
    except ValueError:
        return text


def _bound(text: str) -> float | str | None:
    return None if text.lower() == "none" else number_or_name(text)


def parser() -> argparse.ArgumentParser:
    """Return the parser for all subcommands. Options that are not given are None."""
    main = _Parser(prog="graphpde", description="PDEs and optimal control on networks.")
    main.add_argument("--version", action="version", version=f"graphpde {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=description, description=description)
        _graph_options(sub)
        group = sub.add_argument_group("output")
        group.add_argument("--json", action="store_true", help="print JSON in place of a summary")
        group.add_argument("--plot", metavar="FILE", help="draw to a .png, .pdf or .svg file")
        group.add_argument("--explore", metavar="FILE", help="write an interactive .html picture")
        exports = {"info": ".gpde", "fit": ".gpde or .csv"}
        formats = exports.get(name, ".gpde, .csv, .geojson, .gpkg, .vtu, .vtk or .pvd")
        group.add_argument("--output", metavar="FILE", help=f"write a {formats} file")
        if name in ("control", "solve"):
            group.add_argument("--raised", action="store_true", help="draw the state in 3D")
            group.add_argument(
                "--at", type=float, metavar="T", help="the time to draw; default END"
            )
            group.add_argument(
                "--animate", metavar="FILE", help="write the state in time to a .gif"
            )
        if name != "info":
            _equation_options(sub)
        return sub

    _control_options(command("control", "find an optimal control on a network, grid or mesh"))
    command("solve", "solve the state equation on a network").add_argument(
        "--record", nargs="+", action="extend", metavar="LABEL", help="keep only their history"
    )
    _fit_options(command("fit", "fit coefficients to measurements"))
    command("info", "describe a network")
    description = "chlorine or the age of water in an EPANET model; it needs the extra [water]"
    _water_options(commands.add_parser("water", help=description, description=description))
    return main


def _water_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("graph", metavar="model", help="an EPANET .inp file, or sample:tower")
    group = sub.add_argument_group("quality", "by default the model's chemical, in mg/L")
    kinds = group.add_mutually_exclusive_group()
    kinds.add_argument("--age", action="store_true", help="the age of the water, in hours")
    kinds.add_argument("--trace", metavar="LABEL", help="the percentage that has passed a node")
    group.add_argument(
        "--decay-per-day", type=float, metavar="RATE", help="in place of the model's reactions"
    )
    group.add_argument(
        "--fix", nargs="+", action="extend", metavar="LABEL=VALUE", help="mg/L at reservoirs"
    )
    group.add_argument("--hours", type=float, help="to simulate; default the model's duration")
    group.add_argument("--step", type=float, default=300, metavar="SECONDS", help="default 300")
    group = sub.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON in place of a summary")
    group.add_argument("--plot", metavar="FILE", help="draw a map to a .png, .pdf or .svg file")
    group.add_argument("--at", type=float, metavar="HOUR", help="of the map; default the end")
    group.add_argument("--output", metavar="FILE", help="write a .csv table, or a .gpde file")


def _graph_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "graph",
        help="a file, or one of minnesota, facebook, star, l_shape, erdos_renyi, grid and sample, "
        "whose arguments follow a colon: star:20, erdos_renyi:500,0.02, minnesota:geodesic, "
        "grid:33,33, sample:village",
    )
    group = sub.add_argument_group("reading a file")
    group.add_argument(
        "--format", help="such as edgelist or graphml; by default told from the file"
    )
    group.add_argument(
        "--length", type=number_or_name, help="an attribute, a number, euclidean or geodesic"
    )
    group.add_argument("--nodes", metavar="FILE", help="a table of coordinates")
    group.add_argument("--source-column", metavar="NAME", help="the column with one end")
    group.add_argument("--target-column", metavar="NAME", help="the column with the other")
    group.add_argument("--reciprocal", help="merge or keep opposite arcs of equal length")
    group.add_argument("--snap", type=float, metavar="DISTANCE", help="within which lines meet")
    group.add_argument(
        "--crossings", action="store_const", const=True, help="join lines at all shared points"
    )
    for name, what in (
        ("header", "the first row is a header"),
        ("loops", "the diagonal is loops"),
        ("bipartite", "the two ends number different vertices"),
    ):
        group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=what)
    group.add_argument(
        "--delimiter", type=lambda text: text.replace("\\t", "\t"), metavar="CHARACTER"
    )
    group.add_argument("--decimal", metavar="MARK")
    group.add_argument("--comments", metavar="MARK")
    group.add_argument("--encoding")
    group.add_argument("--sheet", metavar="NAME", help="of an Excel file")
    group.add_argument("--layer", metavar="NAME", help="of a GeoPackage")
    group = sub.add_argument_group("preparing the graph")
    group.add_argument("--largest-component", action="store_true", help="drop the others")
    group.add_argument("--simplify", action="store_true", help="merge chains of degree-2 vertices")
    group.add_argument(
        "--split", nargs="+", action="extend", metavar="LABEL=X,Y", help="make vertices near points"
    )
    group.add_argument("--within", type=float, metavar="DISTANCE", help="how far those may move")


def _equation_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "equation", "-(diffusion y')' + potential y = source; DATA is a number or an edge attribute"
    )
    for name, default in (("source", 0), ("diffusion", 1), ("potential", 0), ("capacity", 1)):
        group.add_argument(
            f"--{name}", type=number_or_name, metavar="DATA", help=f"default {default}"
        )
    group.add_argument(
        "--advection", type=number_or_name, metavar="DATA", help="a speed along edges"
    )
    group.add_argument(
        "--flow", type=number_or_name, metavar="DATA", help="a volume per time along edges"
    )
    group.add_argument(
        "--reaction",
        nargs="+",
        metavar="FORMULA",
        help="such as 'y**3 - y'; or coefficients C0 C1 ..., or pairs POWER=DATA",
    )
    group.add_argument(
        "--boundary-reaction",
        nargs="+",
        metavar="FORMULA",
        help="the same in the boundary condition",
    )
    group.add_argument(
        "--storage",
        nargs="+",
        action="extend",
        metavar="LABEL=VALUE",
        help="capacities of the vertices named, or one number or attribute for all",
    )
    group.add_argument(
        "--intervals", type=number_or_name, metavar="N", help="per edge, or 'exact'; default 16"
    )
    group.add_argument("--h", type=float, help="in place of that, the greatest interval length")
    group.add_argument(
        "--time", nargs=2, type=float, metavar=("END", "STEPS"), help="solve in time"
    )
    group.add_argument("--order", type=int, metavar="N", help="of the steps: 1 (the default) or 2")
    group.add_argument("--periodic", action="store_const", const=True, help="end as it began")
    group.add_argument("--inertia", type=number_or_name, metavar="DATA", help="makes it a wave")
    group.add_argument(
        "--point-mass", nargs="+", action="extend", metavar="LABEL=VALUE", help="in a wave"
    )
    group.add_argument("--initial-velocity", type=number_or_name, metavar="DATA", help="default 0")
    group.add_argument("--initial", type=number_or_name, metavar="DATA", help="default 0")
    for name, what in (
        ("dirichlet", "fixed values"),
        ("robin", "Robin terms"),
        ("flux", "inflows"),
    ):
        help_text = f"{what}: at the vertices or sides named, or one number for the boundary"
        group.add_argument(
            f"--{name}", nargs="+", action="extend", metavar="LABEL=VALUE", help=help_text
        )


def _control_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("control", "minimize |y - target|^2 / 2 + beta |u|^2 / 2")
    group.add_argument("--beta", type=float, required=True, help="the cost of the control")
    group.add_argument(
        "--kind", default="dirichlet", help="dirichlet (the default), neumann or distributed"
    )
    group.add_argument("--sparsity", type=float, help="the weight of the control's L1 norm")
    group.add_argument("--regularization", help="L2 (the default) or H1")
    group.add_argument(
        "--place", type=int, metavar="K", help="choose K of the controls, or of all vertices"
    )
    group.add_argument("--target", type=number_or_name, metavar="DATA", help="default 1; or 'none'")
    group.add_argument("--observe", type=number_or_name, metavar="DATA", help="the target's weight")
    _sensor_options(group, required=False)
    group.add_argument("--final", type=number_or_name, metavar="DATA", help="the state at END")
    group.add_argument("--final-velocity", type=number_or_name, metavar="DATA", help="of a wave")
    group.add_argument(
        "--final-weight", type=number_or_name, metavar="W", help="default 1; or energy"
    )
    group.add_argument("--control-cost", type=number_or_name, metavar="DATA", help="a linear price")
    group.add_argument(
        "--controls",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="vertex labels, sides, every:K or random:K[:SEED]; default the boundary",
    )
    group.add_argument(
        "--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="each a number or 'none'"
    )
    group.add_argument("--state-bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"))
    group.add_argument("--penalty", type=float, help="makes those soft")
    group.add_argument("--rule", help="rectangle (the default) or trapezoid, in time")
    group.add_argument("--hold", type=int, metavar="K", help="the steps for which a control stays")
    group.add_argument("--plot-controls", metavar="FILE", help="draw the controls over time")
    group = sub.add_argument_group("solver")
    group.add_argument("--discretization", help="nodal (the default), variational or space-time")
    group.add_argument("--refine", type=int, metavar="N", help="rounds, in space-time")
    group.add_argument("--method", help="newton or interior-point; by default chosen")
    group.add_argument("--solver", help="reduced (the default), direct, minres or gmres")
    group.add_argument(
        "--preconditioner", help="simple, two-term, matching, robust, scaled or permuted"
    )
    group.add_argument("--inner", help="factorization or amg, inside those")
    group.add_argument("--tol", type=float, help="default 1e-8")
    group.add_argument("--max-iterations", type=int, metavar="N")


def _sensor_options(group: argparse._ArgumentGroup, required: bool) -> None:
    group.add_argument(
        "--sensors",
        "--readings",
        nargs="+",
        action="extend",
        required=required,
        metavar="FILE|LABEL=VALUE",
        help="readings: a table, or pairs whose VALUE may be one for each step, joined by commas",
    )
    group.add_argument(
        "--start", metavar="TIME", help="the table's date or time of t = 0; default its first"
    )
    group.add_argument("--sensor-weight", type=float, metavar="W", help="default 1")


def _fit_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "fit", "find factors on coefficients, whose options are the first guess"
    )
    group.add_argument(
        "--fit",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME",
        help="any of diffusion, potential, capacity and robin",
    )
    _sensor_options(group, required=True)
    group.add_argument(
        "--by", metavar="ATTRIBUTE", help="groups with factors of their own; or 'edge'"
    )
    group.add_argument("--beta", type=float, help="the cost of log(factor)^2 / 2; default 0")
    group.add_argument("--tol", type=float, help="default 1e-8, or 1e-6 for many factors")
    group.add_argument("--max-iterations", type=int, metavar="N")
