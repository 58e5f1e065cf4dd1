"""A valid file in any spelling gives the same arrays, and a damaged one an InputError."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem.spellings import CELLS, POINTS, WEST, WRITERS
from fespde import InputError
from fespde.fem.readers.formats import read_mesh_data

quickly = settings(max_examples=25, derandomize=True, deadline=None, database=None)
pytestmark = pytest.mark.parametrize("suffix", WRITERS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings")


def spelled(suffix, rng):
    return WRITERS[suffix](lambda *options: options[rng.randrange(len(options))])


def read(folder, suffix, content):
    (path := folder / f"mesh{suffix}").write_bytes(content)
    return read_mesh_data(path)


@quickly
@given(rng=st.randoms(use_true_random=True))
def test_every_spelling_gives_the_same_arrays(folder, suffix, rng):
    data, notes = read(folder, suffix, spelled(suffix, rng))
    west, sand, clay = ("west", "sand", "clay") if suffix in (".msh", ".inp") else "712"
    assert np.array_equal(data.points, POINTS)
    assert np.array_equal(data.cells, CELLS)
    assert np.array_equal(np.sort(data.boundaries[west]), [np.sort(WEST)])
    assert (data.regions[sand].tolist(), data.regions[clay].tolist(), notes) == ([0, 1], [2], [])


@quickly
@given(rng=st.randoms(use_true_random=True))
def test_a_file_that_is_cut_short_is_refused(folder, suffix, rng):
    content = spelled(suffix, rng)
    # A legacy VTK file has no end mark, so it is whole once it has its cells.
    end = len(content) // 2 if suffix == ".vtk" else len(content) - 8
    with pytest.raises(InputError, match=rf"mesh\{suffix}: "):
        read(folder, suffix, content[: rng.randrange(end)])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@quickly
@given(rng=st.randoms(use_true_random=True))
def test_other_damage_gives_an_input_error_or_a_mesh(folder, suffix, rng):
    """No format has a checksum, so a changed digit can leave a valid file."""
    content = spelled(suffix, rng)
    for _ in range(3):
        start = rng.randrange(len(content))
        patch = rng.choice([b"", b"-1", b"99999999999", b"\n", b"\xff" * 4, b" nan ", b"0"])
        with contextlib.suppress(InputError):
            end = start + rng.choice([len(patch), 1, 30])
            data, _ = read(folder, suffix, content[:start] + patch + content[end:])
            assert np.isfinite(data.points[data.cells]).all()
