"""Pictures of results in time."""

import matplotlib.pyplot as plt
import pytest
from PIL import Image

from graphpde import TimeGrid
from tests.helpers.campaign import in_campaign


@pytest.mark.parametrize("raised", [False, in_campaign(True)])
def test_pictures(knot, tmp_path, raised):
    result = knot.dirichlet_control(0.01, time=TimeGrid(1, 3), bounds=(None, 1.4))
    assert result.plot(time=0.5, raised=raised).get_title() == "t = 0.5"
    lines = result.plot_controls(controls=[3]).lines
    assert lines[0].get_ydata()[::2].tolist() == result.control[:, 1].tolist()
    animation = result.animate(tmp_path / "r.gif", raised=raised)
    with Image.open(tmp_path / "r.gif") as film:
        assert film.n_frames == 4
    assert "data:image/png" in animation._repr_html_()
    plt.close("all")
