"""A model's own pictures and warnings."""

import json
import re

import numpy as np
import pytest
from problems import measured, unit_space

import fespde
from fespde.figures import Panel, Picture, Raster, field_figure, grid
from fespde.files.report.pictures import render

WINDOW = {"east": (0.25, 0.75), "up": (0.0, 0.5)}


class Plate(fespde.solvers.Direct):
    window = WINDOW

    def checks(self, posterior):
        yield "All ranks say <this>."
        if self.space.comm.rank == self.space.comm.size - 1:
            yield "The last rank says that."

    def figures(self, posterior):
        image = Raster(posterior.space, "m", self.window).image(posterior.mean)
        yield Picture(field_figure([Panel("Own", image)]), "Own <map>", replaces="field")
        yield grid(1, 1, 2, 2)[0], "Own graph", "fit"


class Broken(fespde.solvers.Direct):
    def checks(self, posterior):
        raise KeyError("depth")

    def figures(self, posterior):
        return [Picture(grid(1, 1, 2, 2)[0], "", "fits")]


def saved(kind, folder):
    prior = fespde.Matern(unit_space(4), 0.8, 1.0, mean=0.0)
    model, _ = measured(prior, 12, 0.1, "field")
    posterior = fespde.infer(prior, kind(model.space, model.observations))
    fespde.save(posterior, folder)
    return str(posterior.summary)


def test_a_model_speaks_in_the_summary_and_the_report(on_ranks, tmp_path):
    said = on_ranks(2, saved, Plate, tmp_path / "run")
    assert said.count("Warning: All ranks say <this>.") == 1
    assert "Warning: The last rank says that." in said
    assert "The last rank" in str(json.loads((tmp_path / "run" / "summary.json").read_text()))
    html = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    captions = {
        name: re.findall("<figcaption>(.*?)<", text)
        for name, text in re.findall('<section id="(.*?)">(.*?)</section>', html, re.S)
    }
    assert captions["found"] == ["Own &lt;map&gt;"]
    assert captions["fit"][0] == "Own graph"
    assert "of what is drawn" in html


def test_a_slip_in_them_loses_nothing(tmp_path):
    with pytest.warns(UserWarning, match="own pictures failed.*'fits'"):
        said = saved(Broken, tmp_path)
    assert "own checks failed with KeyError: 'depth'" in said
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "own pictures failed" in html
    assert "Posterior mean" in html


def test_a_window_crops_names_and_slices():
    space = fespde.FieldSpace(fespde.box([[0, 1]] * 3, 2))
    raster = Raster(space, "m", {"east": (0.25, 0.75), "north": (0, 0.5), "up": (0.3, 0.3)})
    image = raster.image(space.points @ [1, 0, 10])
    np.testing.assert_allclose([image.finite.min(), image.finite.max()], [3.25, 3.75], atol=0.01)
    faded = raster.image(1.0 * (space.points[:, 0] > 0.6))
    figure = field_figure([Panel("Slice", image, opacity=faded)])
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_xlim()) == ("east (m)", (0.25, 0.75))
    np.testing.assert_allclose(ax.images[1].get_array()[0, [0, -1], 3], [1, 0.5], atol=0.01)
    assert render(figure).startswith(b"\x89PNG")
    with pytest.raises(fespde.InputError, match="each of the 3 axes"):
        Raster(space, window=WINDOW)
