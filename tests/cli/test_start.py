"""What is reported before Firedrake is imported."""

import sys

from conftest import launch

from fespde.cli.example import example
from fespde.cli.main import main
from fespde.files.tables.tables import Table

SCRIPT = """
import sys
from fespde.cli.main import main
for name in sys.argv[1:]:
    for command in (["check"], ["run", "-o", "out"], ["simulate", "-o", "out"]):
        assert main([*command, name]) == 2
assert "firedrake" not in sys.modules
"""


def test_bad_sections_and_tables_are_reported_without_firedrake(tmp_path):
    example("aquifer", tmp_path)
    problem = (tmp_path / "problem.toml").read_text()
    (tmp_path / "word.csv").write_text("x,y,value\n1,2,3\nfour,5,6\n7,8,9\n")
    mistakes = {
        "unknown section 'priors'": ("[prior]", "[priors]"),
        "unknown type 'darcey'": ('"darcy"', '"darcey"'),
        "unknown key 'noize'": ("noise =", "noize ="),
        "absent.csv: no such file": ("wells.csv", "absent.csv"),
        "word.csv, line 3": ("wells.csv", "word.csv"),
    }
    names = [f"{number}.toml" for number in range(len(mistakes))]
    for name, edit in zip(names, mistakes.values(), strict=True):
        (tmp_path / name).write_text(problem.replace(*edit))
    done = launch(sys.executable, "-c", SCRIPT, *names, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [done.stderr.count(message) for message in mistakes] == [3] * len(mistakes), done.stderr


def test_a_table_is_read_once_and_a_column_that_the_mesh_ignores_is_no_mistake(
    tmp_path, monkeypatch
):
    example("aquifer", tmp_path)
    rows = "1000,500,deep,45\n1100,600,3,44\n1200,700,4,43.5\n"
    (tmp_path / "wells.csv").write_text(f"x,y,z,value\n{rows}")
    reads, read = [], Table.read
    monkeypatch.setattr(Table, "read", lambda path, *rest: reads.append(path) or read(path, *rest))
    assert main(["check", str(tmp_path / "problem.toml")]) == 0
    assert reads == [tmp_path / "wells.csv"]
