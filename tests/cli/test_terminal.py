from unittest.mock import Mock, call

from fespde.cli.terminal import say, warn


def test_a_line_is_one_write_so_that_mpirun_cannot_split_it(monkeypatch):
    out, err = Mock(), Mock()
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", out)
        patch.setattr("sys.stderr", err)
        say("x,y")
        warn(["one row is skipped."])
    assert out.write.call_args_list == [call("x,y\n")]
    assert err.write.call_args_list == [call("Warning: one row is skipped.\n")]
