"""Tables in time are matched by their index."""

import datetime

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from graphpde.spaces.data.stamps import StampError, read_stamps

G = gp.MetricGraph.from_edges([("works", "tee"), ("tee", "tap")], [900.0, 1800.0])
TIME = gp.TimeGrid(10800, 12)
HOURS = np.array([0, 3600, 7200])
DOSES = np.array([1.0, 0.0, 3.0])
DATES = pd.Timestamp("2030-03-30 23:00") + pd.to_timedelta(HOURS, "s")
INDICES = {
    "floats": HOURS * 1.0,
    "integers": HOURS,
    "range": range(0, 7201, 3600),
    "text": ["0", "3600", "7200"],
    "timedeltas": pd.to_timedelta(HOURS, "s"),
    "timedeltas as text": pd.to_timedelta(HOURS, "s").astype(str),
    "units": ["0", "60 min", "2h"],
    "ISO durations": ["PT0S", "PT1H", "PT1H60M"],
    "dates": DATES,
    "periods": DATES.to_period("h"),
    "into summer time": pd.date_range("2030-03-31 00:30", periods=3, freq="h", tz="Europe/Berlin"),
    "Python's dates": pd.Index(DATES.to_pydatetime(), object),
    "ISO": DATES.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "German": DATES.strftime("%d.%m.%Y %H:%M"),
    "British": DATES.strftime("%d/%m/%Y %H:%M"),
    "American": DATES.strftime("%m/%d/%y %I:%M %p"),
    "named months": DATES.strftime("%b %d, %Y %H:%M"),
    "clock": ["0:00", "01:00", "02:00:00"],
    "clock past midnight": ["11:00 PM", "12:00 AM", "1:00 am"],
    "Python's times": [datetime.time(8), datetime.time(9), datetime.time(10)],
}


def dosed(doses, time=TIME):
    return G.solve(flux={"works": doses}, time=time, intervals=2).values


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
@pytest.mark.parametrize("order", [1, 2])
def test_a_coarser_table_holds_until_its_next_row(index, order):
    time = gp.TimeGrid(10800, 12, order=order)
    assert dosed(pd.Series(DOSES, index), time) == pytest.approx(dosed(DOSES.repeat(4), time))


@pytest.mark.parametrize(
    "keyword", ["flux", "dirichlet", "robin", "storage", "potential", "source", "diffusion", "flow"]
)
def test_each_keyword_takes_a_frame_with_shuffled_rows_repeats_and_blanks(keyword):
    by_edge = keyword in ("diffusion", "flow", "potential")
    labels = pd.MultiIndex.from_tuples(G.edges) if by_edge else G.vertices
    rows = np.outer([1.0, 2.0, 3.0], np.arange(1, len(labels) + 1))
    rows[1, 0] = rows[0, 0]
    table = pd.DataFrame(rows, HOURS, labels)
    table.iloc[1, 0] = np.nan
    table = table.iloc[[2, 0, 1, 0]]
    common = {"initial": G.field({"works": 1, "tee": 0, "tap": 2}), "time": TIME, "intervals": 2}
    want = G.solve(**{keyword: pd.DataFrame(rows.repeat(4, 0), columns=labels)}, **common)
    assert G.solve(**{keyword: table}, **common).values == pytest.approx(want.values)


def test_bounds_targets_prices_and_controls_take_tables_too():
    def problem(form):
        return G.control_problem(
            "neumann",
            beta=1e3,
            controls=["works"],
            target=pd.DataFrame({x: form(DOSES) for x in G.vertices}),
            bounds=(0, {"works": form(DOSES + 0.1)}),
            control_cost={"works": form(DOSES)},
            time=TIME,
        )

    def hourly(x):
        return pd.Series(x, HOURS)

    P, Q = problem(hourly), problem(lambda x: x.repeat(4))
    assert P.solve().control == pytest.approx(Q.solve().control)
    assert P.objective({"works": hourly(DOSES)}) == pytest.approx(
        Q.objective(DOSES.repeat(4)[:, None])
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_dose_at_any_times_keeps_its_total(seed):
    rng = np.random.default_rng(seed)
    times = np.r_[0, np.sort(rng.uniform(0, TIME.end, 30))]
    doses = rng.random(len(times))
    y = G.solve(flux={"works": pd.Series(doses, times)}, time=TIME)
    assert y.integral()[-1] == pytest.approx(doses @ np.diff(times, append=TIME.end), rel=1e-3)


def test_rows_at_the_times_of_the_steps_are_the_values_then():
    values = np.arange(13.0)
    table = pd.Series(values, TIME.times)
    longer = pd.concat([table, pd.Series([7.0], [11700])])
    for given in (table, table[::-1], table.iloc[1:], longer, table.reset_index(drop=True)):
        assert dosed(given) == pytest.approx(dosed(values))
    assert dosed(table.iloc[:-1]) == pytest.approx(dosed(values[:-1]))
    assert dosed(table.drop(4500)) == pytest.approx(dosed(np.where(values == 5, 4, values)))


def test_a_period_wraps_around():
    day = gp.TimeGrid(10800, 12, periodic=True)
    y, want = (
        G.solve(flux={"works": x}, potential=1e-3, time=day).values
        for x in (pd.Series([1.0, 2.0], [3600, 7200]), np.repeat([2.0, 1.0, 2.0], 4))
    )
    assert y == pytest.approx(want)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (np.arange(12) * 3600, "later rows are not used"),
        (np.arange(24) * 60.0, "last row holds to the end"),
        (np.arange(12), "like row numbers"),
        (list("abcdefghijkl"), "row by row"),
    ],
)
def test_an_index_that_seems_meant_otherwise_gives_a_warning(index, message):
    with pytest.warns(gp.GraphWarning, match=message):
        dosed(pd.Series(1.0, index))


def test_dates_on_a_grid_in_hours():
    with pytest.warns(gp.GraphWarning, match="read in hours"):
        y = dosed(pd.Series(DOSES, DATES), gp.TimeGrid(3, 3))
    assert y == pytest.approx(dosed(DOSES, gp.TimeGrid(3, 3)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.Series(DOSES, HOURS + 1800), "starts at t=1800"),
        (pd.Series(DOSES, [0, 3600, 3600]), "the time 3600 more than once"),
        (pd.Series([np.nan, 1, 2], HOURS), "missing at the start"),
        (pd.Series(DOSES, [0, np.nan, 7200]), "row 2 .* has no time"),
        (pd.Series(DOSES, ["0:00", "lunch", "2:00"]), "'lunch' is no clock time"),
        (pd.Series(["1", "high", "2"], HOURS), "must hold numbers"),
        (pd.Series(DOSES), "has 3 rows"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(table, message):
    with pytest.raises(gp.ProblemError, match=message):
        dosed(table)


def test_whether_the_day_comes_first_follows_from_the_other_dates():
    assert read_stamps(["01/02/2030", "02/02/2030"]).values.tolist() == [0, 86400]
    assert read_stamps(["02/01/2030", "02/02/2030"]).values.tolist() == [0, 86400]
    with pytest.raises(StampError, match="day or the month first"):
        read_stamps(["01/02/2030", "04/06/2030"])


def test_all_tables_of_a_problem_share_their_start():
    doses = pd.Series(DOSES, DATES)
    truth = G.solve(flux={"works": doses}, diffusion=300, time=TIME).to_pandas()
    readings = truth.iloc[[5, 9, 12]]
    readings.index = DATES[0] + pd.to_timedelta(readings.index, "s")
    f = G.fit("diffusion", sensors=readings, flux={"works": doses}, diffusion=100, time=TIME)
    assert f.factors["diffusion"] == pytest.approx(3)
