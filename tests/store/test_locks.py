"""The lock on a directory, where the file system has none of its own."""

import errno
import os

import pytest

import jaxmop
from jaxmop.store.directory import Directory

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_lock_left_by_a_job_on_another_host_has_a_way_on(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    left = tmp_path / ".run.lock-held"
    with Directory(tmp_path).running():
        assert left.exists()
    left.write_text("4242\nanother-host\n")
    with pytest.raises(jaxmop.InputError, match=f"delete {left}"), Directory(tmp_path).running():
        pass
    left.unlink()
    with Directory(tmp_path).running():
        assert left.exists()
