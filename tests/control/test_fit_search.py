"""A fit finds its way from a far guess and beside a large offset, and names the real cause."""

import numpy as np
import pytest

import graphpde as gp

G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (1, 3), (3, 4)], [1.0, 1.0, 2.0, 1.0])
TIMES = [None, gp.TimeGrid(3, 12, order=2)]


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("name", ["potential", "diffusion", "robin"])
@pytest.mark.parametrize("off", [1e-9, 1e-4, 1e6, 1e10])
def test_a_far_guess(name, off, time):
    def keywords(factor):
        own = {"potential": 0.03, "diffusion": 2.0, "robin": 0.4}
        own[name] *= factor
        return own | {"robin": {4: own["robin"]}, "flux": {0: 1.0}, "time": time, "intervals": 4}

    f = G.fit(name, sensors=G.solve(**keywords(1)).to_pandas(), **keywords(off))
    assert f.factors[name] * off == pytest.approx(1, rel=1e-5)


def test_a_far_guess_for_two_coefficients():
    keywords = {"flux": {0: 1.0}, "intervals": "exact"}
    readings = G.solve(potential=0.01, diffusion=3, **keywords).to_pandas()
    f = G.fit(
        ["potential", "diffusion"], sensors=readings, potential=50, diffusion=1e-3, **keywords
    )
    assert f.factors == pytest.approx({"potential": 2e-4, "diffusion": 3000}, rel=1e-5)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("kind", ["fixed", "robin", "decay", "flow"])
def test_an_offset_changes_neither_the_factors_nor_their_errors(kind, time):
    def fit(level):
        keywords = {"flux": {0: 1e-3}, "dirichlet": {4: level}, "time": time}
        keywords |= {"initial": level} if time else {}
        keywords |= {
            "robin": {"dirichlet": None, "robin": {4: 2.0}, "flux": {0: 1e-3, 4: 2 * level}},
            "decay": {"potential": 0.3, "source": 0.3 * level},
            "flow": {"flow": [1, 0.5, 0.5, 0.5], "flux": {0: 1e-3 + level}},
        }.get(kind, {})
        y = G.solve(diffusion=1.3, **keywords).to_pandas()
        noise = 1e-5 * np.random.default_rng(0).normal(size=y.shape)
        return G.fit("diffusion", sensors=y + noise, **keywords)

    plain, raised = fit(0.0), fit(101325.0)
    assert not raised.undetermined
    assert raised.errors == pytest.approx(plain.errors, rel=0.02)
    assert raised.factors == pytest.approx(plain.factors, abs=0.05 * plain.errors["diffusion"])


def test_a_model_without_a_source_gets_the_blame(caplog):
    with pytest.warns(gp.GraphWarning, match="model misses the readings whatever its value"):
        G.fit("potential", sensors={2: 0.5}, potential=1.0)
    assert "the sources" in caplog.text


def test_a_factor_that_runs_off_is_a_bound():
    keywords = {"flux": {0: 1.0}, "dirichlet": {4: 0.0}}
    readings = 1.01 * G.solve(**keywords).to_pandas()  # more than any decay would leave
    with pytest.warns(gp.GraphWarning, match="so small that its value no longer matters"):
        G.fit("potential", sensors=readings, potential=1.0, **keywords)
