import gzip
import http.server
import io
import tarfile
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import io as scipy_io

import graphpde as gp
from graphpde.datasets import real, sources


def test_l_shape_is_numbered_down_the_columns():
    G = gp.datasets.l_shape(6)
    assert G.vertices == tuple(range(12))
    assert G.edges[:5] == ((0, 1), (0, 2), (1, 3), (2, 3), (2, 4))
    np.testing.assert_allclose(
        G.positions[[0, 1, 4, 7]], [(-0.6, 0.6), (-0.6, 0.2), (0.2, 0.6), (0.2, -0.6)]
    )


def test_erdos_renyi():
    G = gp.datasets.erdos_renyi(200, 0.2, seed=3)
    assert G.edges == gp.datasets.erdos_renyi(200, 0.2, seed=3).edges
    assert len({edge for edge in G.edges if edge[0] < edge[1]}) == G.n_edges
    assert abs(G.n_edges - 3980) < 4 * 57
    assert gp.datasets.erdos_renyi(6, 1).n_edges == 15


@pytest.mark.filterwarnings("ignore::graphpde.GraphWarning")
@pytest.mark.parametrize(
    "make",
    [gp.datasets.star, gp.datasets.l_shape, gp.datasets.erdos_renyi, gp.datasets.minnesota]
    + [partial(gp.datasets.erdos_renyi, 300, 0.004, seed) for seed in range(5)],
)
def test_every_data_set_can_be_controlled_as_it_is(make):
    assert make().dirichlet_control(beta=1e-2).residual <= 1e-8


def test_minnesota_from_pygsp():
    G = gp.datasets.minnesota()
    assert (G.vertices, G.n_edges, G.total_length) == (tuple(range(2642)), 3303, 3303)
    with pytest.warns(gp.GraphWarning, match="4 edges"):
        assert round(gp.datasets.minnesota("geodesic").total_length) == 20476


def test_the_data_folder(real_data, monkeypatch):
    monkeypatch.setattr(real, "MINNESOTA", replace(real.MINNESOTA, installed=list))
    assert gp.datasets.minnesota().n_edges == 3303
    G = gp.datasets.facebook_ego()
    assert (G.n_vertices, G.n_edges) == (4039, 88234)
    assert G.dirichlet_control(beta=1e-2).residual <= 1e-8


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder that is served on loopback, and its address."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "site").mkdir()
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_download_is_checked_and_cached(site, monkeypatch):
    folder, address = site
    path = sources.fingerprint(np.array([[0, 1], [1, 2]]))
    monkeypatch.setattr(
        real, "FACEBOOK", replace(real.FACEBOOK, url=f"{address}/f", fingerprint=path)
    )
    for content, message in [(b"<html>", "cannot be read"), (gzip.compress(b"0 1\n"), "another")]:
        (folder / "f").write_bytes(content)
        with pytest.raises(gp.GraphError, match=message):
            gp.datasets.facebook_ego()
        assert not list(sources.cache_folder().iterdir())
    (folder / "f").write_bytes(gzip.compress(b"2 1\n0 1\n"))
    assert gp.datasets.facebook_ego().edges == ((0, 1), (1, 2))
    (folder / "f").unlink()
    assert gp.datasets.facebook_ego().n_edges == 2


def test_minnesota_from_its_archive(site, monkeypatch):
    folder, address = site
    contents = scipy_io.loadmat(real.MINNESOTA.installed()[0], spmatrix=False)
    with tarfile.open(folder / "m", "w:gz") as archive:
        for name, key in (("minnesota", "A"), ("minnesota_coord", "xy")):
            scipy_io.mmwrite(text := io.BytesIO(), contents[key])
            member = tarfile.TarInfo(f"minnesota/{name}.mtx")
            member.size = len(text.getvalue())
            archive.addfile(member, io.BytesIO(text.getvalue()))
    monkeypatch.setattr(
        real, "MINNESOTA", replace(real.MINNESOTA, url=f"{address}/m", installed=list)
    )
    np.testing.assert_allclose(gp.datasets.minnesota().positions, contents["xy"])


def test_offline_the_error_says_which_file_to_put_where():
    with pytest.raises(gp.GraphError, match=r"facebook_combined\.txt\.gz into .*GRAPHPDE_DATA"):
        gp.datasets.facebook_ego()
