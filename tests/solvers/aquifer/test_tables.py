"""The same pumping test, in the many forms that its tables take."""

import datetime
import warnings

import numpy as np
import openpyxl
import pytest

from fespde import InputError, Noise
from fespde.solvers import Aquifer
from fespde.solvers.aquifer.tables import Units

WELLS = "well,x (m),y (m),diameter (mm)\nPW,0,0,300\nP30,30,0,\nP90,0,90,\n"
RATES = "well,rate (L/s)\nPW,10\n"
DATED = "well,start,stop,rate (L/s)\nPW,{0} 23:30,01:30,10\n"
ROWS = "well,time (min),drawdown (m)\nP30,10,0.1\nP30,40,0.25\nP30,100,0.4\nP90,40,0.05\n"
EUROPEAN = "Well;t [h];s [cm]\np30;0,166667;10\nP30;0,666667;25\nP30;1,666667;40\nP90;0,666667;5"


@pytest.fixture
def load(tmp_path):
    def load(readings=ROWS, pumping=RATES, wells=WELLS, planned=False, **keys):
        paths = {}
        for name, text in {"readings": readings, "pumping": pumping, "wells": wells}.items():
            paths[name] = tmp_path / f"{name}.csv" if isinstance(text, str) else text
            if isinstance(text, str):
                paths[name].write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            data, site = Aquifer.read(paths.pop("readings"), planned=planned, **paths, **keys)
            (data,), site = Aquifer.prepared([data], planned, **site)
        return data, site, " ".join(str(each.message) for each in caught)

    return load


def wide(*times, heading="date,time"):
    cells = ["0.1,", "0.25,0.05", "0.4,"]
    return "\n".join([f"{heading},P30 (m),P90 (m)", *map(",".join, zip(times, cells, strict=True))])


def assert_is_the_test(data):
    assert data.columns["well"].tolist() == ["P30", "P30", "P30", "P90"]
    assert np.allclose(data.columns["time"], [600, 2400, 6000, 2400])
    assert np.allclose(data.values, [0.1, 0.25, 0.4, 0.05])
    assert data.points.tolist() == [[30, 0]] * 3 + [[0, 90]]


@pytest.mark.parametrize(
    ("readings", "pumping"),
    [
        (ROWS, RATES),
        (ROWS, DATED.format("03/04/2024")),
        (EUROPEAN, RATES),
        (ROWS.replace("\n", "\n,min,m\n", 1) + "P90,,0.3", RATES),
        (wide("45355,23:40", "45356,0:10", "45356,1:10"), DATED.format("2024-03-04")),
        (wide("10", "40", "100", heading="time_min"), "well,Q_l/s\nPW,10"),
        (wide("0:10:00", "0:40:00", "1:40:00", heading="elapsed"), RATES),
        (wide("23:40", "00:10", "01:10", heading="time"), DATED.format("2024-03-04")),
        (wide("11:40 PM", "12:10 AM", "1:10 AM", heading="time"), DATED.format("")),
        (wide("31.03.24,23:40", "01.04.24,00:10", ",01:10"), DATED.format("31.03.2024")),
        (wide("3/12/2024,23:40", "3/13/2024,0:10", "3/13/2024,1:10"), DATED.format("3/12/2024")),
        (wide("4 Mar 2024,23:40", "05-Mar-24,0:10", "5 March 2024,1:10"), DATED.format("")),
        (
            wide("2024-03-04T22:40Z", "2024-03-04T23:10Z", "2024-03-05T00:10Z", heading="time"),
            "well,time,rate (L/s)\nPW,2024-03-04T23:30+01:00,10",
        ),
    ],
)  # fmt: skip
def test_every_form_reads_alike(load, readings, pumping):
    data, site, _ = load(readings, pumping)
    assert_is_the_test(data)
    stops = "stop" in pumping
    assert site["pumping"].rate.tolist() == [0.01, 0][: 1 + stops]
    assert site["pumping"].time.tolist() == [0, 7200][: 1 + stops]
    assert site["wells"].radius[0] == 0.15
    assert "m²/s" in site["units"].description


def test_a_workbook_with_its_own_dates(load, tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 3, 4, 23, 30)
    book.active.append(["Pumping test at the mill"])
    book.active.append(["Date", "Time", "P30 (m)", "Drawdown P90 (m)"])
    for minutes, *values in [(10, 0.1), (40, 0.25, 0.05), (100, 0.4)]:
        moment = start + datetime.timedelta(minutes=minutes)
        book.active.append([moment.date(), moment.time(), *values])
    for title, text in {"Wells": WELLS, "pumping": DATED.format("2024-03-04")}.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(path := tmp_path / "site.xlsx")
    data, _, notes = load(path, path, path, sheet="Sheet")
    assert_is_the_test(data)
    assert not notes


def test_days_and_months_are_not_guessed(load):
    tables = wide("3/4/24,23:40", "4/4/24,0:10", "4/4/24,1:10"), DATED.format("3/4/24")
    with pytest.raises(InputError, match="day first or month first"):
        load(*tables)
    assert_is_the_test(load(*tables, dates="day first")[0])
    assert load(*tables, dates="month first")[0].columns["time"].max() == 30 * 86400 + 6000


@pytest.mark.parametrize(
    ("unit", "cubic_metres_a_day"),
    [
        *[(u, 86.4) for u in ("L/s", "l/sec", "lps", "litres per second", "L s-1", "l·s⁻¹")],
        *[(u, 1) for u in ("m³/d", "m3/day", "m^3/d", "m3_d", "cubic metres per day")],
        *[(u, 5.450993) for u in ("gpm", "GPM", "US gal/min")],
        ("igpm", 6.546370),
        ("m3/Hr", 24),
        ("ML/d", 1000),
        ("cfs", 2446.5755),
    ],
)
def test_rates_as_people_write_them(load, unit, cubic_metres_a_day):
    data, site, notes = load(pumping=f"well,rate ({unit})\nPW,1", units="d")
    assert site["pumping"].rate[0] == pytest.approx(cubic_metres_a_day, rel=1e-6)
    assert data.columns["time"][0] == pytest.approx(10 / 1440)
    assert not notes


def test_feet_stay_feet(load):
    data, site, _ = load(
        ROWS, "well,Q (gpm)\nPW,1", WELLS.replace("(m)", "(ft)"), noise=Noise(0.3048)
    )
    assert site["units"] == Units("ft", "min", True)
    assert site["pumping"].rate[0] == pytest.approx(231 / 1728)
    assert (data.values[0], data.noise) == pytest.approx((0.1 / 0.3048, 1))


@pytest.mark.parametrize(
    ("tables", "note"),
    [
        ({"pumping": "well,rate\nPW,1"}, "'rate' states no unit, and is taken to be in m³/min"),
        (
            {"readings": ROWS.replace(" (min)", "")},
            "'time' states no unit, and is taken to be in s",
        ),
        ({"wells": WELLS.replace(" (m)", "")}, "x and y state no unit"),
        ({"pumping": "well,rate (L/s),begun\nPW,1,5"}, "'begun' is not used"),
        ({"pumping": "well,rate (L/s)\nPW,-1"}, "differ in sign"),
        ({"readings": "t (s),P30 (m),P31 (m)\n1,2,3"}, "'P31 (m)' names no well"),
    ],
)
def test_what_cannot_be_known_is_said(load, tables, note):
    assert note in load(**tables)[2]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"pumping": "well,rate (m)\nPW,1"}, "no unit of flow"),
        ({"readings": ROWS.replace("P90", "P9")}, "line 5: there is no well 'P9'"),
        ({"readings": ROWS.replace("0.25", "O.25")}, "line 3: 'O.25'"),
        ({"readings": ROWS.replace("time", "Zeit")}, "has no column time"),
        ({"readings": ROWS.replace("drawdown", "water level")}, "looks like a level"),
        ({"readings": wide("9:00", "9:30", "10:00", heading="time")}, "when the pump started"),
        (
            {
                "readings": wide("23:50", "23:40", "0:10", heading="time"),
                "pumping": DATED.format(""),
            },
            "line 3: the time goes back",
        ),
    ],
)
def test_mistakes_are_named(load, tables, message):
    with pytest.raises(InputError, match=message):
        load(**tables)


def test_a_logger_is_thinned_anew_after_each_change(load):
    rows = "time (s),P30 (m)\n" + "".join(f"{t},{t / 1e4}\n" for t in range(-9, 4001))
    pumping = "well,time (min),rate (L/s)\nPW,0,10\nPW,50,0"
    data, _, notes = load(rows, pumping)
    time = data.columns["time"]
    assert "thinned 4,000 readings" in notes and "10 readings from before" in notes
    assert np.allclose(data.values, time / 1e4)
    for start in (0, 3000):
        assert np.sum((time >= start + 100) & (time < start + 1000)) == 10
    assert {1, 3000, 3001, 4000} <= {*time}
    assert data.errors == Noise(along="log time", within="well")
    assert load(rows, pumping, thin=0)[0].size == 4000
    assert not load(rows, pumping, noise=Noise(along=""))[0].errors.is_correlated


def test_screens_make_a_3d_aquifer(load):
    wells = "well,x (m),y (m),top (m),bottom (m)\nPW,0,0,-2,-8\nP30,30,0,-3,-4\nP90,0,90,-5,-5"
    found = load(wells=wells)[1]["wells"]
    assert (found.points[:, 2].tolist(), found.screen.tolist()) == ([-5, -3.5, -5], [6, 1, 0])


def test_a_forecast_keeps_its_rows_and_may_bring_its_schedule(load):
    site = load()[1]
    table = "well,time (h),rate (m3/h)\nP30,2,\nP90,0,36\nP30,2,\nP90,1,0\n"
    data, new, _ = load(table, planned=True, **site)
    assert data.columns["time"].tolist() == [7200, 0, 7200, 3600]
    assert new["pumping"].well.tolist() == ["P90", "P90"]
    assert np.allclose([new["pumping"].rate, new["pumping"].time], [[0.01, 0], [0, 3600]])
