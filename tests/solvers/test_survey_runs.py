"""From survey files to pictures and forecasts."""

import io
from pathlib import Path

import numpy as np
import pytest

import fespde
from fespde.cli.main import main
from fespde.solvers.resistivity.pictures import window_of

PROBLEM = """
[model]
type = "resistivity"
electrodes = "gps.csv"
[mesh]
fineness = 0.5
[prior]
range = 6.0
std = 1.0
anisotropic = false
[[observations]]
file = "normal.csv"
more_files = ["reverse.csv"]
[[observations]]
file = "log.csv"
quantity = "resistivity"
noise = 0.1
transform = "log"
"""


@pytest.mark.filterwarnings("ignore:normal.csv")
def test_uniform_ground_is_drawn_and_forecast(tmp_path, capsys):
    """Wenner readings of 100 Ω m, whose resistance is 100 / 2πa."""
    rng, rows = np.random.default_rng(0), []
    for a in (1, 2):
        rows += [[k, k + 3 * a, k + a, k + 2 * a, 50 / np.pi / a] for k in range(1, 11 - 3 * a)]
    for name, header in (("normal", "a,b,m,n,r"), ("reverse", "m,n,a,b,r")):
        noisy = np.array(rows)
        noisy[:, 4] *= rng.normal(1, 0.01, len(rows))
        np.savetxt(tmp_path / f"{name}.csv", noisy, "%g", ",", header=header, comments="")
    files = {
        "gps.csv": "x,z\n" + "".join(f"{x},7\n" for x in range(10)),
        "log.csv": "x,z,resistivity\n4,6,100\n4,2,100\n",
        "plan.csv": "a,b,m,n\n1,10,4,7\n4,7,10,1\n",
        "problem.toml": PROBLEM,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    out, toml, plan = (str(tmp_path / name) for name in ("out", "problem.toml", "plan.csv"))
    assert not main(["run", toml, "-o", out])
    assert "22 readings are of 11 quadrupoles" in "".join(capsys.readouterr())
    html = Path(out, "report.html").read_text(encoding="utf-8")
    assert "The median resistivity" in html
    assert "own pictures failed" not in html

    assert not main(["forecast", out, plan])
    table = np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, -2], [50 / np.pi / 3, -50 / np.pi / 3], rtol=0.1)

    section, _, readings = fespde.load_problem(toml).model.figures(fespde.load(out))
    (ax,) = section.figure.axes
    colours, veil = (image.get_array() for image in ax.images)
    assert ax.get_ylim() == pytest.approx((2, 7))  # down to the log's end
    assert np.median(colours[-5].compressed()) == pytest.approx(100, rel=0.05)
    assert veil[-5, veil.shape[1] // 2, 3] == 0
    assert veil[2, 2, 3] > 0.5
    dots = readings.figure.axes[0].collections[0]
    np.testing.assert_allclose(dots.get_array(), 100, rtol=0.03)
    np.testing.assert_allclose(np.unique(dots.get_offsets()[:, 1].round(3)), [0.519, 1.038])


def test_the_window_holds_boreholes_with_a_margin():
    holes = np.array([[x, z] for x in (0.0, 8.0) for z in (-1.0, -3.0, -5.0)])
    window = window_of(holes, [], np.array([[-50.0, 50.0], [-50.0, 0.0]]))
    assert window == {"x": (-2, 10), "z": (-7, 0)}
