"""The stored answers of other programs. Tests skip without them."""

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.paths import ROOT

PEERS = ROOT.parent / "shared" / "peers"


def peer(name):
    if not (PEERS / name).exists():
        pytest.skip("the other programs' answers are not at hand")
    return np.load(PEERS / name)


def water():
    data = peer("water_steady.npz")
    with pytest.warns(gp.GraphWarning, match="contracted"):
        G = gp.MetricGraph.from_edges(
            zip(data["start"].tolist(), data["end"].tolist(), strict=True),
            data["length"],
            attributes={"flow": data["flow"], "area": np.pi * data["diameter"] ** 2 / 4},
        )
    return data, G, float(data["k"]) * G.edge_attributes["area"]
