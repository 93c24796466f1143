import os
from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest

import graphpde as gp
from graphpde.datasets import real
from graphpde.linalg import multigrid
from tests.helpers.paths import ROOT

matplotlib.use("agg")

REAL_DATA = Path(os.environ.get("GRAPHPDE_DATA") or ROOT.parent / "shared" / "data")


def pytest_configure(config):
    """Workers that run side by side should not each start a thread for every core."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """No test sees the user's data or cache, and none can reach a download site."""
    monkeypatch.delenv("GRAPHPDE_DATA", raising=False)
    monkeypatch.setenv("GRAPHPDE_CACHE", str(tmp_path / "cache"))
    for name in ("MINNESOTA", "FACEBOOK"):
        nowhere = (tmp_path / "no-such-download").as_uri()
        monkeypatch.setattr(real, name, replace(getattr(real, name), url=nowhere))


@pytest.fixture
def real_data(monkeypatch):
    if not (REAL_DATA / "facebook").is_dir():
        pytest.skip("the real networks are absent; set GRAPHPDE_DATA to their folder")
    monkeypatch.setenv("GRAPHPDE_DATA", str(REAL_DATA))
    return REAL_DATA


@pytest.fixture
def knot():
    """A loop, parallel edges and two components."""
    edges = [(0, 1), (1, 2), (1, 2), (2, 2), (2, 3), (4, 5)]
    return gp.MetricGraph.from_edges(edges, [1, 0.5, 2, 1.5, 0.25, 3])


@pytest.fixture(autouse=True)
def deep_multigrid(request, monkeypatch):
    """The tests' meshes are so small that multigrid would be one factorization. Make it coarsen."""
    if "amg" not in str(getattr(request.node, "callspec", "") and request.node.callspec.params):
        yield
        return
    depths, build = [], multigrid.Multigrid.__init__

    def counting(self, *arguments, **keywords):
        build(self, *arguments, **keywords)
        depths.append(self.levels)

    monkeypatch.setattr(multigrid, "COARSEST", 3)
    monkeypatch.setattr(multigrid.Multigrid, "__init__", counting)
    yield
    assert max(depths, default=2) > 1  # there are none if the problem was refused
