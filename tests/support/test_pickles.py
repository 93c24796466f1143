"""Released pickles open, and new ones name nothing that could move."""

import gzip
import io
import pickle

import pytest

import graphpde as gp
from tests.helpers import pickled
from tests.helpers.paths import SAVED


def assert_same(figures, expected):
    assert figures == [x if isinstance(x, str) else pytest.approx(x, 1e-6, 1e-7) for x in expected]


@pytest.mark.parametrize("name", ["pickles-1.gz", "records-1.gz"])
def test_released_pickles(name):
    for group in pickle.loads(gzip.decompress((SAVED / name).read_bytes())).values():
        for data, expected in group:
            thing = pickle.loads(data)
            assert_same(pickled.figures(thing), expected)
            assert_same(pickled.figures(pickle.loads(pickle.dumps(thing))), expected)


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("graphpde") or (module, name) == (
            "graphpde.support.portable",
            "unpickled",
        )
        return super().find_class(module, name)


@pytest.mark.parametrize("functions", ["kept", "lost"])
def test_new_pickles_hold_records(functions, monkeypatch):
    things = pickled.things()
    if functions == "lost":  # as under another version of Python
        monkeypatch.setattr(gp.control.problem, "unpack", lambda packed: None)
        del things["results"][6]
    for thing in (x for group in things.values() for x in group):
        if functions == "kept" or (
            "SpaceTime" not in repr(thing) and thing is not things["sweeps"][1]
        ):
            copy = Strict(io.BytesIO(pickle.dumps(thing))).load()
            assert_same(pickled.figures(copy), pickled.figures(thing))


def test_fields_in_one_pickle_share_their_graph():
    G = gp.datasets.l_shape(20)
    modes = G.eigenmodes(8, intervals=1)[1]
    assert len(pickle.dumps(modes)) < len(pickle.dumps(G)) + 8 * 3 * modes[0].values.nbytes
