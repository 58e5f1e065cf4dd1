import ctypes
import locale
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fespde
from fespde.fem.generation.session import load_without_graphics


def cut_square(gmsh):
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 2))], [(2, occ.addRectangle(1, 0, 0, 1, 2))])
    occ.synchronize()
    for name, d, low, high in (("west", 1, 0, 0), ("cut", 1, 1, 1), ("clay", 2, 1, 2)):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 3, 1, d)
        gmsh.model.addPhysicalGroup(d, [tag for _, tag in found], name=name)


def ball(gmsh):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)


def broken(gmsh):
    gmsh.model.geo.addPlaneSurface([7])
    gmsh.model.geo.synchronize()


def test_groups_carry_over_and_cells_in_none_stay(capfd):
    mesh = fespde.generate_mesh(cut_square)
    assert (mesh.boundaries, mesh.interfaces, mesh.regions) == (("west",), ("cut",), ("clay",))
    data = mesh.data
    assert np.allclose(data.points[data.boundaries["cut"], 0], 1)
    areas = np.abs(np.linalg.det(np.diff(data.points[data.cells], axis=1))) / 2
    assert (areas.sum(), areas[data.regions["clay"]].sum()) == pytest.approx((4, 2))
    assert capfd.readouterr() == ("", "")


def ball_after_a_failure():
    with pytest.raises(fespde.InputError, match="Gmsh could not make the mesh: Unknown curve loop"):
        fespde.generate_mesh(broken)
    data = fespde.generate_mesh(ball).data
    return data and (data.points.tolist(), data.cells.tolist())


def test_the_mesh_is_the_same_every_time_and_on_any_ranks(on_ranks):
    first = ball_after_a_failure()
    fespde.generate_mesh(
        lambda gmsh: (cut_square(gmsh), gmsh.option.setNumber("Mesh.Algorithm", 1))
    )
    assert ball_after_a_failure() == first == on_ranks(2, ball_after_a_failure)


def test_the_process_is_left_as_it_was_even_from_a_thread():
    def state():
        lines = Path("/proc/self/status").read_text().splitlines()
        caught, ignored = (next(x for x in lines if key in x) for key in ("SigCgt", "SigIgn"))
        child = subprocess.check_output(["sh", "-c", "ulimit -s; env"])
        return caught, ignored, child, locale.setlocale(locale.LC_ALL)

    with ThreadPoolExecutor(1) as pool:
        before = pool.submit(state).result()
        assert pool.submit(fespde.generate_mesh, cut_square, comm=MPI.COMM_SELF).result().regions
    assert state() == before


def test_what_is_missing_is_named(monkeypatch):
    with pytest.raises(fespde.InputError, match="synchronize"):
        fespde.generate_mesh(lambda gmsh: gmsh.model.occ.addDisk(0, 0, 0, 1, 1))
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(fespde.InputError, match="pip install gmsh"):
        fespde.generate_mesh(ball)


def test_a_library_loads_without_the_graphics_that_it_links_to(tmp_path):
    def compiled(name, source, *needed):
        command = ["gcc", "-shared", "-fPIC", f"-Wl,-z,lazy,-soname,{name}", "-o", tmp_path / name]
        subprocess.run([*command, *needed, "-x", "c", "-"], input=source.encode(), check=True)
        return tmp_path / name

    window = compiled("libXabsent.so.1", "void draw(void) {}")
    source = "void draw(void); void show(void) { draw(); } int answer(void) { return 42; }"
    library = compiled("libmesher.so", source, "-Wl,--no-as-needed", window)
    window.unlink()
    with pytest.raises(OSError, match="libXabsent"):
        ctypes.CDLL(library)
    load_without_graphics(library)
    assert ctypes.CDLL(library).answer() == 42
