"""What a command makes of its launcher's variables and of JAX's."""

import os
import sys
from pathlib import Path

import jax
import pytest
from helpers import cli

from jaxmop.cli import launch, watcher


@pytest.fixture
def started_as(monkeypatch):
    """Starts as one of LAMMPS's ranks, and returns what it would have set in JAX."""

    def start(rank):
        configured = {}
        with monkeypatch.context() as patch:
            patch.setattr(launch, "start_jax", lambda *_: None)
            patch.setattr(watcher, "notice_compilations", lambda: None)
            patch.setattr(launch, "_WRITERS", ())
            patch.setattr(launch, "_lammps_rank", lambda: rank)
            patch.setattr(jax.config, "update", configured.__setitem__)
            patch.setattr(watcher, "_is_follower", False)
            patch.setattr(sys, "stdout", sys.stdout)
            patch.setattr(sys, "stderr", sys.stderr)
            assert launch.start_beside_lammps() == (rank == 0)
            if rank:
                sys.stderr.close()
        return configured

    monkeypatch.setattr(os, "environ", {})
    return start


def test_ranks_take_the_devices_in_turn(started_as):
    devices = jax.local_devices()
    assert started_as(0) == {}
    assert started_as(3) == {"jax_default_device": devices[3]}
    assert started_as(len(devices) + 1) == {"jax_default_device": devices[1]}


def test_a_rank_reserves_no_memory_unless_the_user_asks(started_as):
    started_as(0)
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "true"
    started_as(0)
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "true"


def test_the_check_adds_the_cpu_after_the_platform_that_was_asked_for(monkeypatch):
    configured = {"jax_platforms": "cuda"}
    monkeypatch.setattr(launch, "start", lambda devices: None)
    monkeypatch.setattr(type(jax.config), "values", configured)
    monkeypatch.setattr(jax.config, "update", configured.__setitem__)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    launch.start_with_cpu_reference(None)
    assert configured == {"jax_platforms": "cuda,cpu"}


@pytest.mark.slow
@pytest.mark.skipif(Path("/dev/nvidiactl").exists(), reason="this machine has a GPU")
def test_the_check_does_not_pass_the_cpu_off_as_a_missing_gpu():
    assert "JAX_PLATFORMS=cuda" in cli("check", env={"JAX_PLATFORMS": "cuda"}, code=2).stderr


@pytest.mark.slow
def test_a_lone_process_in_a_slurm_step_prints_its_error(tmp_path):
    pytest.importorskip("lammps")
    done = cli("attach", "nothing.lmp", "--try", cwd=tmp_path, env={"SLURM_PROCID": "1"}, code=2)
    assert "Error: Cannot read nothing.lmp" in done.stderr
