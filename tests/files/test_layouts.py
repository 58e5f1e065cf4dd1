"""Tables as the field's programs write them, and the rows and columns that mislead."""

import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fespde import InputError, read_observations
from fespde.files.tables.coordinates import Frame
from fespde.files.tables.measurements import read_measurements
from fespde.files.tables.tables import Table

RNG = np.random.default_rng(0)
ROWS = np.c_[RNG.uniform(200, 1000, (20, 2)).round(1), RNG.normal(20, 3, 20).round(2)]
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A header, and the form of row i.
LAYOUTS = {
    "gslib": ("Soil x survey\n3\nx\ny\nvalue", "  {x}   {y} {v}"),
    "gslib with a grid's size": ("\n3 20 1 1\nXlocation\nY location\nZinc ppm", "{x}\t{y}\t{v}"),
    "geoeas": ("1998\n 4\nID\nEasting   feet\nNorthing  feet\nLead   in soil", "{i},{x},{y},{v}"),
    "rdb": (
        "# x, y\n#\nagency_cd\tsite_no\tx\ty\tlev_dt\tlev_va\tlev_cd\n"
        "5s\t15s\t16n\t16n\t10d\t12s\t1s",
        "USGS\t0{i}7\t{x}\t{y}\t2020-03-01\t{v}\t",
    ),
    "write.csv": ('"","x..m.","y..m.","zinc"', '"{i}",{x},{y},{v}'),
    "write.csv twice": ('"","X","x","y","zinc"', '"{i}",{i},{x},{y},{v}'),
    "write.csv after read.csv": ('"X","Easting","Northing","zinc"', "{i},{x},{y},{v}"),
    "write.table": ('"x" "y" "zinc" "soil"', '"{i}0" {x} {y} {v} "a \\"b\\" c"'),
    "write.table without quotes": ("x\ty\tzinc", "{i}\t{x}\t{y}\t{v}"),
    "write.table with row names": ("x y zinc", "site{i} {x} {y} {v}"),
    "sp": ('"zinc","coords.x1","coords.x2"', "{v},{x},{y}"),
    "pandas": (",Unnamed: 0.1,index,x,y,head", "{i},{i}0,1{i},{x},{y},{v}"),
    "markdown": ("|  | x | y | head |\n|---:|---:|---:|---:|", "| {i} | {x} | {y} | {v} |"),
    "qgis": ("X,Y,fid,x,y,head", '{x},{y},"{i}",{x},{y},"{v}"'),
    "wkt": ("WKT,fid,head", '"POINT ({x} {y})",{i},{v}'),
    "wkt from the clipboard": ("wkt_geom\thead", "MultiPointM (({x} {y} 5))\t{v}"),
    "wkt of a flat layer": ("head;geometry", "{v};POINT Z ({x} {y} 0)"),
    "arcgis": ("OBJECTID *,POINT_X,POINT_Y,SampleID,head", "{i},{x},{y},{i}5,{v}"),
    "surfer": ('"Easting" "Northing" "Elevation"', "{x} {y} {v}"),
    "y_coord": ("x,y_coord,value", "{x},{y},{v}"),
    "Y UTM": ("X,Y UTM,value", "{x},{y},{v}"),
    "Northings": ("Easting,Northings,value", "{x},{y},{v}"),
    "a counter": ("lfd,x,y,head", "{i},{x},{y},{v}"),
    "hash names": ("well,x,y,value", "#{i},{x},{y},{v}"),
    "hash names and spaces": ("Well x y value\n# checked", "#A{i} {x} {y} {v}"),
}


def text(header, form, rows=ROWS):
    lines = (form.format(i=i, x=x, y=y, v=v) for i, (x, y, v) in enumerate(rows.tolist(), 1))
    return "\n".join([header, *lines, ""])


@pytest.fixture
def table(tmp_path):
    def write(header="x,y,value", form="{x},{y},{v}", rows=ROWS, name="data.csv"):
        (tmp_path / name).write_text(text(header, form, rows))
        return tmp_path / name

    return write


def arrays(observations):
    return np.c_[observations.points, observations.values]


def changed(row, column, entry):
    rows = ROWS.copy()
    rows[row, column] = entry
    return rows


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_programs_write(table, layout):
    np.testing.assert_array_equal(arrays(read_observations(table(*LAYOUTS[layout]))), ROWS)


@seeded
@given(st.sampled_from(list(LAYOUTS)), st.data())
def test_every_layout_in_any_spelling_gives_the_same_arrays(tmp_path, layout, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    header, form = LAYOUTS[layout]
    style = one_of("", ":.3f", ":.9e", ":+.9E")
    for name in "xyv":
        form = form.replace(f"{{{name}}}", f"{{{name}{style}}}")
    rows = ROWS[data.draw(st.permutations(range(len(ROWS))))][: one_of(5, 20)]
    content = text(header, form, rows).removesuffix(one_of("", "\n")) + one_of("", "\n\n")
    content = content.replace("\n", one_of("\n", "\r\n", "\r"))
    (path := tmp_path / "data.txt").write_bytes(content.encode(one_of("utf-8-sig", "utf-16", "l1")))
    np.testing.assert_array_equal(arrays(read_observations(path)), rows)


@seeded
@given(st.sampled_from(list(LAYOUTS)), st.sampled_from("xyv"), st.integers(1, 18), st.data())
def test_a_damaged_row_in_any_layout_is_refused(tmp_path, layout, name, row, data):
    header, form = LAYOUTS[layout]
    damage = data.draw(st.sampled_from(["1.2.3", "12O", "1e999", "4\0", "7 8,9\t1|2|3|4|5"]))
    lines = text(header, form).splitlines()
    lines[-row] = text("", form.replace(f"{{{name}}}", damage)).splitlines()[-row]
    (path := tmp_path / "data.txt").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"data\.txt"):
        read_observations(path)


@seeded
@given(st.sampled_from(list(LAYOUTS)), st.integers(0, 200), st.integers(1, 400))
def test_a_file_with_a_piece_missing_is_read_or_refused(tmp_path, layout, start, length):
    content = text(*LAYOUTS[layout])
    (path := tmp_path / "data.dat").write_text(content[:start] + content[start + length :])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"data\.dat")
        try:
            assert np.isfinite(arrays(read_observations(path))).all()
        except InputError as error:
            assert str(error).startswith(str(path))


def test_tables_without_a_header(table):
    with pytest.warns(UserWarning, match="'z' is taken for the value"):
        found = read_observations(table("", "{x} {y} {v}", name="grid.dat"))
    np.testing.assert_array_equal(arrays(found), ROWS)
    columns = {"x": "column 3", "y": "column 2", "value": "column 1"}
    found = read_observations(table("", "{v},{y},{x}"), columns=columns)
    np.testing.assert_array_equal(arrays(found), ROWS)


def test_a_row_that_was_commented_out_is_no_well(tmp_path):
    (path := tmp_path / "data.csv").write_text("well,x,value\n1,0,5\n#2,1,6\n3,2,7\n")
    with pytest.warns(UserWarning, match="comment mark .line 3"):
        assert read_observations(path).values.tolist() == [5, 7]
    book = openpyxl.Workbook()
    for row in [["well", "x", "value"], ["MW", 0, 5], ["#2", 1, 6]]:
        book.active.append(row)
    book.save(path)
    assert read_observations(path).columns["well"].tolist() == ["MW", "#2"]


@pytest.mark.parametrize(
    ("header", "form", "line"),
    [
        ("x,Nord,value", "{x},{y},{v}", 'columns = { y = "Nord" }'),
        ("x,y1,value", "{x},{y},{v}", 'columns = { y = "y1" }'),
        ("E,N,value", "{x},{y},{v}", 'columns = { x = "E", y = "N" }'),
        ("East;North;Zinc", "{x};{y};{v}", 'columns = { x = "East", y = "North" }'),
        ("x,y,depth,value", "1,2,{y},{v}", 'columns = { z = "depth" }'),
        ("x,y,lfd", "{x},{y},{i}", "'lfd' seems to number the rows"),
        ("x,y,lfd", "{x},{y},{i}{i}", "'lfd' seems to number the rows"),
        ("x,y,ID_PUNTO", "{x},{y},{v}", "no column of values"),
        ("x,y,site_no,lat", "{x},{y},{v},{v}", "no column of values"),
        ("x,y,depth,zinc", "{x},{y},{v},<0.5", "'depth', 'zinc' could each be"),
    ],
)
def test_doubtful_columns_are_refused_with_the_line_to_paste(table, header, form, line):
    with pytest.raises(InputError) as refusal:
        read_observations(table(header, form))
    assert line in str(refusal.value)


def test_ids_in_any_order_are_not_the_value(table):
    with pytest.raises(InputError, match="'Probe' seems to number the rows"):
        read_observations(table("x,y,Probe", rows=np.c_[ROWS[:, :2], np.arange(20) * 7 % 20]))


@pytest.mark.parametrize(("header", "axis"), [("x,other,value", "y"), ("x,y,elevation,value", "z")])
def test_a_column_that_may_be_a_coordinate_is_named(table, header, axis):
    path, d = table(header, "{x},{y},{v}" + ",{i}" * (axis == "z")), "xyz".index(axis)
    with pytest.warns(UserWarning, match=f"read as {d}D, without '{header.split(',')[d]}'"):
        read_observations(path)
    assert read_observations(path, columns={axis: ""}).points.shape == (20, d)


@pytest.mark.parametrize(
    "marker", [1.70141e38, -3.4028235e38, 9.96921e36, 1e21, -32768, 65535, -888, -99, -9966699]
)
def test_markers_for_no_data_are_refused_and_the_mend_works(table, marker):
    path = table(rows=changed(7, 2, marker))
    with pytest.raises(InputError, match=r"line 9: .* marker") as refusal:
        read_observations(path)
    mend = float(str(refusal.value).split("no_data = ")[1].split(";")[0])
    with pytest.warns(UserWarning, match="skipped 1 row"):
        found = read_observations(path, no_data=float(f"{mend:.6g}") if mend > 1e20 else mend)
    np.testing.assert_array_equal(arrays(found), np.delete(ROWS, 7, axis=0))
    with pytest.warns(UserWarning, match="line 9: looks like a marker too"):
        read_observations(path, "head", no_data="dry")


@pytest.mark.parametrize("values", [1e22 * ROWS[:, 2], np.linspace(-999, 999, 20)])
def test_values_that_only_resemble_markers_are_read(table, values):
    assert read_observations(table(rows=np.c_[ROWS[:, :2], values])).size == 20


@pytest.mark.parametrize("wrong", [[0, 0], [7226400, 741300], [741.3, 7226.4]])
def test_a_far_point_is_named(table, wrong):
    rows = ROWS + np.array([741_000, 7_226_000, 0])
    rows[7, :2] = wrong
    with pytest.warns(UserWarning, match="line 9: the point .* far from all the others"):
        read_observations(table(rows=rows))
    with pytest.raises(InputError, match="line 9: the point"):
        read_measurements(Table.read(table(rows=rows)), "field", frame=Frame(meshed=True))


def test_copied_rows_are_dropped_but_readings_in_time_are_not(table):
    twice = np.vstack([ROWS, ROWS])
    with pytest.warns(UserWarning, match="20 rows as repeated .*: line 22 is the same as line 2"):
        found = read_observations(table("id,x,y,value", "{i},{x},{y},{v}", twice))
    np.testing.assert_array_equal(arrays(found), ROWS)
    assert read_observations(table("time,x,y,value", "{i},{x},{y},{v}", twice)).size == 40
    twice[21:, 2] += 0.1
    with pytest.warns(UserWarning, match="line 22: repeated, and kept"):
        assert read_observations(table(rows=twice)).size == 40


def test_skewed_positive_values_get_the_advice_to_take_logs(table):
    rng = np.random.default_rng(1)
    rows = np.c_[1000 * rng.random((60, 2)), rng.lognormal(0, 1, 60)]
    with pytest.warns(UserWarning, match='Set transform = "log"'):
        read_observations(table(rows=rows))
    read_observations(table(rows=rows), "pressure")
    read_observations(table(rows=np.c_[rows[:, :2], 10 + np.log(rows[:, 2])]))


def test_tables_are_read_without_firedrake(table):
    script = "import sys, fespde; fespde.read_observations(sys.argv[1]); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script, table()], text=True)
    assert "firedrake" not in output.split()
