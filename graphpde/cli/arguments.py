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
        group.add_argument("--json", action="store_true", help="print JSON instead of a summary")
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
                "--animate", metavar="FILE", help="write a time-dependent state to a .gif file"
            )
        if name != "info":
            _equation_options(sub)
        return sub

    _control_options(command("control", "find an optimal control on a network, grid or mesh"))
    command("solve", "solve the state equation on a network").add_argument(
        "--record",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="keep the history of only these vertices",
    )
    _fit_options(command("fit", "fit coefficients to measurements"))
    command("info", "describe a network")
    description = "simulate water quality in an EPANET model (needs the extra [water])"
    _water_options(commands.add_parser("water", help=description, description=description))
    return main


def _water_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("graph", metavar="model", help="an EPANET .inp file, or sample:tower")
    group = sub.add_argument_group(
        "quality", "by default, the model's chemical is computed, in mg/L"
    )
    kinds = group.add_mutually_exclusive_group()
    kinds.add_argument("--age", action="store_true", help="compute the age of the water, in hours")
    kinds.add_argument(
        "--trace",
        metavar="LABEL",
        help="compute the percentage of the water that has passed this node",
    )
    group.add_argument(
        "--decay-per-day",
        type=float,
        metavar="RATE",
        help="a first-order decay rate that replaces the model's reactions",
    )
    group.add_argument(
        "--fix",
        nargs="+",
        action="extend",
        metavar="LABEL=VALUE",
        help="fixed concentrations at reservoirs, in mg/L",
    )
    group.add_argument(
        "--hours", type=float, help="the hours to simulate; default: the model's duration"
    )
    group.add_argument(
        "--step", type=float, default=300, metavar="SECONDS", help="the time step; default 300"
    )
    group = sub.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON instead of a summary")
    group.add_argument("--plot", metavar="FILE", help="draw a map to a .png, .pdf or .svg file")
    group.add_argument(
        "--at", type=float, metavar="HOUR", help="the time of the map; default: the end"
    )
    group.add_argument("--output", metavar="FILE", help="write a .csv table, or a .gpde file")


def _graph_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "graph",
        help="a file, or a data set: minnesota, facebook, star, l_shape, erdos_renyi, grid or "
        "sample. Arguments follow a colon, as in star:20, erdos_renyi:500,0.02, "
        "minnesota:geodesic, grid:33,33 or sample:village",
    )
    group = sub.add_argument_group("reading a file")
    group.add_argument(
        "--format",
        help="the file format, such as edgelist or graphml; default: detected from the file",
    )
    group.add_argument(
        "--length",
        type=number_or_name,
        help="the edge lengths: an attribute, a number, euclidean or geodesic",
    )
    group.add_argument(
        "--nodes", metavar="FILE", help="a table with the coordinates of the vertices"
    )
    group.add_argument(
        "--source-column", metavar="NAME", help="the column with the first end of each edge"
    )
    group.add_argument(
        "--target-column", metavar="NAME", help="the column with the second end of each edge"
    )
    group.add_argument(
        "--reciprocal",
        help="merge or keep: whether opposite arcs of equal length are one edge or two",
    )
    group.add_argument(
        "--snap", type=float, metavar="DISTANCE", help="join the end of a line to a line this close"
    )
    group.add_argument(
        "--crossings", action="store_const", const=True, help="join lines at all shared points"
    )
    for name, what in (
        ("header", "the first row is a header"),
        ("loops", "the diagonal entries of a matrix are loops"),
        ("bipartite", "sources and targets are separate sets of vertices"),
    ):
        group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=what)
    group.add_argument(
        "--delimiter",
        type=lambda text: text.replace("\\t", "\t"),
        metavar="CHARACTER",
        help="the character between cells; default: detected",
    )
    group.add_argument(
        "--decimal", metavar="MARK", help="the decimal mark, '.' or ','; default: detected"
    )
    group.add_argument(
        "--comments", metavar="MARK", help="the character that starts a comment line"
    )
    group.add_argument("--encoding", help="the text encoding, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an Excel file to read")
    group.add_argument("--layer", metavar="NAME", help="the layer of a GeoPackage to read")
    group = sub.add_argument_group("preparing the graph")
    group.add_argument(
        "--largest-component", action="store_true", help="keep only the largest connected component"
    )
    group.add_argument("--simplify", action="store_true", help="merge chains of degree-2 vertices")
    group.add_argument(
        "--split",
        nargs="+",
        action="extend",
        metavar="LABEL=X,Y",
        help="add a vertex at the nearest place to each point",
    )
    group.add_argument(
        "--within",
        type=float,
        metavar="DISTANCE",
        help="how far a point of --split may lie from the network",
    )


def _equation_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "equation", "-(diffusion y')' + potential y = source; DATA is a number or an edge attribute"
    )
    for name, what in (
        ("source", "what is added along the edges; default 0"),
        ("diffusion", "how easily the state spreads; default 1"),
        ("potential", "how fast the state is lost; default 0"),
        ("capacity", "the coefficient of the time derivative; default 1"),
    ):
        group.add_argument(f"--{name}", type=number_or_name, metavar="DATA", help=what)
    group.add_argument(
        "--advection", type=number_or_name, metavar="DATA", help="a signed velocity along the edges"
    )
    group.add_argument(
        "--flow",
        type=number_or_name,
        metavar="DATA",
        help="a signed volume per time along the edges",
    )
    group.add_argument(
        "--reaction",
        nargs="+",
        metavar="FORMULA",
        help="a nonlinear term: a formula such as 'y**3 - y', polynomial coefficients C0 C1 "
        "..., or pairs POWER=DATA",
    )
    group.add_argument(
        "--boundary-reaction",
        nargs="+",
        metavar="FORMULA",
        help="a nonlinear term in the boundary condition, written like --reaction",
    )
    group.add_argument(
        "--storage",
        nargs="+",
        action="extend",
        metavar="LABEL=VALUE",
        help="capacities of the vertices named, or one number or attribute for all",
    )
    group.add_argument(
        "--intervals",
        type=number_or_name,
        metavar="N",
        help="mesh intervals per edge, or 'exact'; default 16",
    )
    group.add_argument(
        "--h", type=float, help="the greatest length of an interval, instead of --intervals"
    )
    group.add_argument(
        "--time",
        nargs=2,
        type=float,
        metavar=("END", "STEPS"),
        help="solve a time-dependent problem from 0 to END",
    )
    group.add_argument(
        "--order", type=int, metavar="N", help="the order of the time steps: 1 (default) or 2"
    )
    group.add_argument(
        "--periodic", action="store_const", const=True, help="find the state that ends as it begins"
    )
    group.add_argument(
        "--inertia",
        type=number_or_name,
        metavar="DATA",
        help="the coefficient of y_tt, for a wave equation",
    )
    group.add_argument(
        "--point-mass",
        nargs="+",
        action="extend",
        metavar="LABEL=VALUE",
        help="masses at the vertices of a wave equation",
    )
    group.add_argument(
        "--initial-velocity",
        type=number_or_name,
        metavar="DATA",
        help="a wave's velocity at t = 0; default 0",
    )
    group.add_argument(
        "--initial", type=number_or_name, metavar="DATA", help="the state at t = 0; default 0"
    )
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
    group.add_argument("--beta", type=float, required=True, help="the weight of the control's cost")
    group.add_argument(
        "--kind", default="dirichlet", help="dirichlet (the default), neumann or distributed"
    )
    group.add_argument("--sparsity", type=float, help="the weight of the control's L1 norm")
    group.add_argument("--regularization", help="L2 (the default) or H1")
    group.add_argument(
        "--place",
        type=int,
        metavar="K",
        help="choose the best K vertices among --controls, or among all vertices",
    )
    group.add_argument(
        "--target",
        type=number_or_name,
        metavar="DATA",
        help="the desired state, or 'none'; default 1",
    )
    group.add_argument(
        "--observe",
        type=number_or_name,
        metavar="DATA",
        help="the weight of the target's misfit; default 1",
    )
    _sensor_options(group, required=False)
    group.add_argument(
        "--final", type=number_or_name, metavar="DATA", help="the desired state at END"
    )
    group.add_argument(
        "--final-velocity",
        type=number_or_name,
        metavar="DATA",
        help="a wave's desired velocity at END",
    )
    group.add_argument(
        "--final-weight",
        type=number_or_name,
        metavar="W",
        help="the weight of the misfit at END: a number, or 'energy'; default 1",
    )
    group.add_argument(
        "--control-cost", type=number_or_name, metavar="DATA", help="a linear price of the control"
    )
    group.add_argument(
        "--controls",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="where the control acts: vertex labels, sides, every:K or random:K[:SEED]; "
        "default: the boundary, or everywhere with --place or --kind distributed",
    )
    group.add_argument(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="bounds on the control, each a number or 'none'",
    )
    group.add_argument(
        "--state-bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="bounds on the state, each a number or 'none'",
    )
    group.add_argument(
        "--penalty",
        type=float,
        help="make the state bounds soft: a violation costs its square over 2 PENALTY",
    )
    group.add_argument(
        "--rule",
        help="how the objective integrates over time: rectangle or trapezoid; default: "
        "rectangle, or trapezoid with --order 2",
    )
    group.add_argument(
        "--hold", type=int, metavar="K", help="keep the control constant for K steps at a time"
    )
    group.add_argument("--plot-controls", metavar="FILE", help="draw the controls over time")
    group = sub.add_argument_group("solver")
    group.add_argument("--discretization", help="nodal (the default), variational or space-time")
    group.add_argument(
        "--refine", type=int, metavar="N", help="rounds of adaptive refinement of a space-time mesh"
    )
    group.add_argument(
        "--method", help="newton or interior-point; default: chosen to suit the problem"
    )
    group.add_argument("--solver", help="reduced (the default), direct, minres or gmres")
    group.add_argument(
        "--preconditioner", help="simple, two-term, matching, robust, scaled or permuted"
    )
    group.add_argument(
        "--inner", help="how the preconditioner inverts its blocks: factorization or amg"
    )
    group.add_argument("--tol", type=float, help="the tolerance of the optimum; default 1e-8")
    group.add_argument(
        "--max-iterations", type=int, metavar="N", help="a limit on the number of iterations"
    )


def _sensor_options(group: argparse._ArgumentGroup, required: bool) -> None:
    group.add_argument(
        "--sensors",
        "--readings",
        nargs="+",
        action="extend",
        required=required,
        metavar="FILE|LABEL=VALUE",
        help="measurements: a table, or pairs LABEL=VALUE; with --time, VALUE may have one "
        "number for each step, joined by commas",
    )
    group.add_argument(
        "--start",
        metavar="TIME",
        help="the date or time in the table that is t = 0; default: the table's first",
    )
    group.add_argument(
        "--sensor-weight",
        type=float,
        metavar="W",
        help="the weight of the readings' squared errors; default 1",
    )


def _fit_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "fit",
        "find factors that multiply coefficients; the options of the equation are the first guess",
    )
    group.add_argument(
        "--fit",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME",
        help="the coefficients to fit: any of diffusion, potential, capacity and robin",
    )
    _sensor_options(group, required=True)
    group.add_argument(
        "--by",
        metavar="ATTRIBUTE",
        help="fit one factor for each value of this attribute, or for each edge with 'edge'",
    )
    group.add_argument(
        "--beta", type=float, help="the weight of the regularization log(factor)^2 / 2; default 0"
    )
    group.add_argument(
        "--tol", type=float, help="the tolerance; default 1e-8, or 1e-6 for more than 40 factors"
    )
    group.add_argument(
        "--max-iterations", type=int, metavar="N", help="a limit on the number of iterations"
    )
