"""Small invented networks, whose files come with the package."""

from __future__ import annotations

from pathlib import Path

from graphpde.graphs import MetricGraph
from graphpde.io import read_graph
from graphpde.support.errors import GraphError, check_choice

_FOLDER = Path(__file__).with_name("samples")
_FILES = {
    "village": "village_pipes.csv",
    "waterworks": "waterworks.inp",
    "neuron": "neuron.swc",
    "lanes": "lanes.geojson",
    "town": "town.geojson",
    "mains": "mains.inp",
    "tower": "tower.inp",
    "pyramidal": "pyramidal.swc",
}


def sample_path(name: str) -> Path:
    """Return the path of a sample file, to try `graphpde.read_graph` on.

    Parameters
    ----------
    name : str
        The name of the file, such as ``"waterworks.inp"``.

    Returns
    -------
    pathlib.Path
    """
    check_choice("name", name, sorted(path.name for path in _FOLDER.iterdir()), GraphError)
    return _FOLDER / name


def sample(name: str) -> MetricGraph:
    """Return a small invented network, which needs no download.

    Parameters
    ----------
    name : {"town", "mains", "tower", "pyramidal", "village", "waterworks", "neuron", "lanes"}
        The first four have a realistic size: streets, water pipes, the same pipes with a pump and
        a tank, and a neuron. The other four are tiny.

    Returns
    -------
    MetricGraph

    Examples
    --------
    >>> sample("village").boundary[0]
    'Reservoir'
    """
    name = next((short for short, file in _FILES.items() if name == file), name)
    check_choice("name", name, _FILES, GraphError)
    nodes = _FOLDER / f"{name}_nodes.csv"
    return read_graph(_FOLDER / _FILES[name], nodes=nodes if nodes.exists() else None)
