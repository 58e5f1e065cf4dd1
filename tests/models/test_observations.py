import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest

from fespde import InputError, Observations
from fespde.files.store.result_file import _read_fit, _write_fit
from fespde.inference.core.summary import Fit

COLUMNS = {"well": ["A", "Süd", "A"], "time": [0.0, 60.0, 120.0], "a/b": [1, 2, 3]}


def heads():
    return Observations(None, [9.8, 9.1, 9.5], "head", np.array([1.0, 2, 3]), columns=COLUMNS)


def lists(data):
    return {key: column.tolist() for key, column in data.columns.items()}


@pytest.mark.parametrize("rows", [[True, False, True], [0, 2], [0, -1], slice(0, 3, 2)])
def test_noise_and_columns_follow_the_selected_rows(rows):
    some = heads().select(rows)
    assert (some.points.shape, some.placed, some.quantity) == ((2, 0), False, "head")
    assert (some.values.tolist(), some.noise.tolist()) == ([9.8, 9.5], [1, 3])
    assert lists(some) == {"well": ["A", "A"], "time": [0, 120], "a/b": [1, 3]}
    assert replace(some, noise=0.5).select([]).noise == 0.5


def test_bad_columns_and_rows_are_refused():
    for column in ([1, 2], [[1], [2], [3]], 5, [None, 1, 2]):
        with pytest.raises(InputError, match="column 'time'"):
            Observations(None, [1, 2, 3], columns={"time": column})
    for rows in ([True, False], [3], [0.5]):
        with pytest.raises(InputError, match="mask of 3 entries"):
            heads().select(rows)


def test_replacing_the_points_leaves_no_stale_column():
    assert lists(replace(heads(), values=np.zeros(3))) == COLUMNS
    assert lists(replace(heads(), points=[[0.0]], values=[1.0], noise=None)) == {}
    rays = pickle.loads(pickle.dumps(Observations([[0, 1], [90, 2]], [5, 6], "sinogram")))
    assert lists(rays) == {"angle": [0, 90], "offset": [1, 2]}
    assert lists(replace(rays, points=2 * rays.points)) == {"angle": [0, 180], "offset": [2, 4]}
    with pytest.raises(InputError, match="points=None"):
        replace(rays, columns={"angle": [1, 2], "offset": [1, 2]})


def test_rays_may_be_given_as_columns():
    rays = Observations(None, [5, 6], "sinogram", columns={"offset": [1, 2], "angle": [0, 90]})
    assert (rays.points.tolist(), rays.placed) == ([[0, 1], [90, 2]], False)
    with pytest.raises(InputError, match="angle and offset"):
        Observations(None, [5, 6], "sinogram", columns={"angle": [0, 90]})


@pytest.mark.parametrize("rows", [[0, 1, 2], []])
def test_columns_are_stored_with_a_result(tmp_path, rows):
    data = replace(heads(), crs="EPSG:32633").select(rows)
    with h5py.File(tmp_path / "result.h5", "w") as file:
        _write_fit(file, "0", Fit(data, data.values, data.noise))
        back = _read_fit(file["0"]).observations
    assert (lists(back), back.points.shape, back.crs) == (lists(data), (len(rows), 0), data.crs)
