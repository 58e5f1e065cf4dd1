import subprocess
import sys

import pytest
from rich.console import Console

from fespde import InputError
from fespde.cli import stack


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """An environment without Firedrake, and a build of two steps whose second fails once."""
    site, calls = tmp_path / "site-packages", []
    site.mkdir()
    get_path = stack.sysconfig.get_path

    def second(cache):
        calls.append("second")
        status = int(calls.count("second") == 1)
        cache.run(sys.executable, "-c", f"print('no space left'); raise SystemExit({status})")

    monkeypatch.setenv("FESPDE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(stack.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(stack.sysconfig, "get_path", lambda *a: get_path(*a) if a[1:] else site)
    monkeypatch.setattr(stack, "missing_packages", lambda packages: [])
    steps = [("first", "first", lambda cache: calls.append("first")), ("second", "second", second)]
    monkeypatch.setattr(stack, "STEPS", steps)
    return site / "fespde-stack.pth", calls


def test_setup_goes_on_after_a_failure_and_a_second_environment_builds_nothing(fresh):
    link, calls = fresh
    with pytest.raises(InputError, match=r"setup\.log ends with:(?s:.*)no space left"):
        stack.setup()
    assert not link.exists()
    stack.setup()
    link.unlink()
    stack.setup()
    assert calls == ["first", "second", "second"]
    assert link.read_text().strip() == str(stack.Stack.in_cache().site_packages)


def test_setup_does_nothing_where_firedrake_is(tmp_path, monkeypatch):
    monkeypatch.setenv("FESPDE_CACHE", str(tmp_path / "cache"))
    stack.setup()
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("user", "missing", "first_words"),
    [(0, ["gfortran"], ["env", "env"]), (1000, ["gfortran"], ["sudo", "sudo"]), (1000, [], [])],
)
def test_sudo_is_used_only_when_it_must_be(tmp_path, monkeypatch, user, missing, first_words):
    commands = []
    monkeypatch.setattr(stack.os, "geteuid", lambda: user)
    monkeypatch.setattr(stack.shutil, "which", lambda name: name)
    monkeypatch.setattr(stack, "missing_packages", lambda packages: missing)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    stack._install_system_packages(stack.Stack(tmp_path), Console())
    assert [command[0] for command in commands] == first_words


def test_the_command_starts_without_the_stack():
    heavy = "{'numpy', 'firedrake', 'mpi4py'} & set(sys.modules)"
    code = f"import sys, fespde.cli.main, fespde.cli.stack; print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
