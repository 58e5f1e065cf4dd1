"""Limits such as <0.5, and a `Noise`, as tables give them."""

import numpy as np
import pytest

from fespde import InputError, Noise, Observations, fit_variogram, read_observations


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_observations(tmp_path / "data.csv", **keys)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "x,y,value\n0,0,<0.5\n0,1,2.5\n1,0,>100\n1,1,<NA>\n",
        "x;y;value\n0;0;< 0,5\n0;1;2,5\n1;0;≥100\n1;1;\n",
        "x y value\n0 0 ≤0.5\n0 1 2.5\n1 0 >=1e2\n1 1 NA\n",
        "x,y,remark_cd,value\n0,0,<,0.5\n0,1,E,2.5\n1,0,>,100\n1,1,<,\n",
        "x,y,lead flag,lead,field flag,field\n0,0,,1,<,0.5\n0,1,<,1,,2.5\n1,0,,2,>,100\n1,1,,3,,\n",
    ],
)
def test_limits_are_read_as_people_write_them(read, text):
    with pytest.warns(UserWarning, match="skipped 1 row"):
        data = read(text)
    assert (data.values.tolist(), data.bounds.tolist()) == ([0.5, 2.5, 100], [-1, 0, 1])


def test_equal_limits_are_neither_copies_nor_markers(read):
    rows = "".join(f"{k},0,<0.5\n{k},0,<0.5\n{k},1,{1 + k / 7}\n{k},2,>9999\n" for k in range(3))
    assert read("x,y,value\n" + rows).bounds.tolist() == [-1, -1, 0, 1] * 3


def test_whose_remarks_they_are_can_be_said(read):
    text = "x,y,lead,r1,value\n0,0,1,<,0.5\n0,1,2,,2.5\n"
    with pytest.warns(UserWarning, match="'r1' are taken to mark limits in 'value'"):
        assert read(text).bounds.any()
    assert read(text, columns={"bound": "r1"}).bounds.any()
    assert not read(text, columns={"bound": ""}).bounds.any()
    with pytest.raises(InputError, match="'r1', 'r2' could each mark"):
        read("x,y,r1,r2,value\n0,0,<,,0.5\n0,1,,<,2.5\n")
    with pytest.warns(UserWarning, match="skipped 1 row"):
        assert read("x,y,value\n0,0,<0.5\n0,1,2.5\n", no_data="<0.5").size == 1


@pytest.mark.parametrize(
    ("cell", "why"), [("0", "0 has no logarithm"), ("ND", "'ND' .*that limit")]
)
def test_what_has_no_logarithm_is_refused_by_its_line(read, cell, why):
    with pytest.raises(InputError, match=f"line 3: {why}"):
        read(f"x,y,value\n0,0,2\n0,1,{cell}\n", noise=Noise(transform="log"))


def test_a_noise_joins_the_column_of_stds(read):
    text = "x,y,value,std\n0,0,2,0.5\n0,1,30,\n"
    data = read(text, noise=Noise(0.1, transform="log", tails=4))
    assert data.noise.tolist() == [0.5, 3] and data.errors.stated == {
        "tails": 4,
        "transform": "log",
    }
    assert read(text, noise=Noise(0, relative=0.1)).noise.tolist() == [0.5, 0]


def test_a_variogram_is_of_the_logarithms_and_takes_no_limits():
    rng = np.random.default_rng(0)
    points = rng.random((60, 2))
    logs = rng.normal(np.sin(6 * points[:, 0]), 0.1)
    plain = fit_variogram(Observations(points, logs, noise=0.1))
    noise = Noise(0.1 * np.exp(logs), transform="log")
    found = fit_variogram(Observations(points, np.exp(logs), noise=noise))
    assert [found.range, found.mean, found.noise] == pytest.approx(
        [plain.range, plain.mean, 0.1], 1e-4
    )
    with pytest.raises(InputError, match="would take limits"):
        fit_variogram(Observations(points, logs, columns={"bound": np.where(logs < 0, "<", "")}))
