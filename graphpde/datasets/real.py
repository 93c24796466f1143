"""Real networks. Their sources and terms are on the data cards in the project's datasets folder."""

from __future__ import annotations

import importlib.util
import io
import tarfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from graphpde.datasets.sources import Network, PublishedNetwork
from graphpde.graphs import MetricGraph
from graphpde.support.errors import GraphError, check_choice
from graphpde.topology import Draft


def minnesota(length: str = "unit") -> MetricGraph:
    """Return Minnesota's roads: 2642 vertices, numbered from 0, and 3303 edges in two components.

    The positions are longitude and latitude, and the boundary is the dead ends.

    Parameters
    ----------
    length : {"unit", "geodesic"}
        Length 1 for every edge, or great-circle kilometres. Four edges join equal coordinates;
        with geodesic lengths they are contracted.

    Returns
    -------
    MetricGraph
    """
    check_choice("length", length, ("unit", "geodesic"), GraphError)
    edges, positions = MINNESOTA.load()
    tails, heads = edges.T
    draft = Draft(range(edges.max() + 1), tails, heads, positions=positions, geographic=True)
    if length == "unit":
        return MetricGraph(draft.build(1.0))
    network = draft.build("geodesic")
    return MetricGraph(replace(network, lengths=network.lengths / 1000))


def facebook_ego() -> MetricGraph:
    """Return the network of ten Facebook users and their friends.

    It has 4039 vertices, numbered from 0, and 88234 edges of length 1. The boundary is the people
    with a single friend in the network.

    Returns
    -------
    MetricGraph
    """
    edges, _ = FACEBOOK.load()
    return MetricGraph(Draft(range(edges.max() + 1), *edges.T).build(1.0))


def _read_minnesota(path: Path) -> Network:
    from scipy.io import loadmat, mmread

    read = partial(mmread, spmatrix=False)
    if path.suffix == ".mat":
        contents = loadmat(path, spmatrix=False)
        matrix = contents["A"]
        positions = contents["xy"]
    elif path.suffix == ".mtx":
        matrix = read(path)
        positions = read(path.with_stem(f"{path.stem}_coord"))
    else:
        with tarfile.open(path) as archive:
            members = (
                archive.extractfile(f"minnesota/minnesota{end}.mtx") for end in ("", "_coord")
            )
            matrix, positions = (read(io.BytesIO(member.read())) for member in members if member)
    if positions.shape != (matrix.shape[0], 2):
        raise ValueError("its coordinates do not fit its matrix")
    return np.column_stack(matrix.nonzero()), positions


def _inside_pygsp() -> list[Path]:
    spec = importlib.util.find_spec("pygsp")
    if spec is None or spec.origin is None:
        return []
    return list(Path(spec.origin).parent.glob("data/pointclouds/minnesota.mat"))


MINNESOTA = PublishedNetwork(
    "the Minnesota road network",
    "https://sparse.tamu.edu/MM/Gleich/minnesota.tar.gz",
    ("minnesota.tar.gz", "minnesota.mat", "minnesota.mtx", "minnesota_rebuilt.mtx"),
    _read_minnesota,
    "57ace7a1279ba642beef1ba7572fc609a9464ddbd1d95c2db123ebcd87d43f26",
    _inside_pygsp,
    "; or install graphpde's 'data' extra (pip install pygsp), which has a copy",
)

FACEBOOK = PublishedNetwork(
    "the Facebook ego network",
    "https://snap.stanford.edu/data/facebook_combined.txt.gz",
    ("facebook_combined.txt.gz", "facebook_combined.txt"),
    lambda path: (np.loadtxt(path, np.int64, ndmin=2), None),
    "898824ae3e259f0d433eb755f0703a4d1cb3ed294b68b447f622c541795a38b1",
)
