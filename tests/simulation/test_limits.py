"""The solver and the corpus stop when told, and refuse in one line what cannot be done."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import psutil
import pytest
import specimens

import keras_bclista as kb

SIMULATE = ["simulate", "--full-wave", "--elements", 4, "--thickness-mm", 4]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hole 0 1e9 1", "under 10 m"),
        ("--elements 100000", "over the limit"),
        ("--frames 100000000", "outside the limits"),
        ("--frames 2 --step-mm nan", "--step-mm must be"),
        ("--cell-mm 1e-7", "the mesh needs"),
        ("--samples 9000000", "outside the limits"),
        ("--samples 260000", "the simulation needs"),
    ],
)
def test_an_absurd_size(tmp_path, bclista, flags, cause):
    code, _, errors = bclista(*SIMULATE, *flags.split(), "--out", tmp_path / "a.mfmc")
    assert (code, errors.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert cause in errors


@pytest.mark.parametrize("command", [[*SIMULATE, "--out", "a.mfmc"], ["corpus", "--cache", "c"]])
def test_a_full_disk_is_refused_before_the_work(tmp_path, bclista, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=100))
    assert "of free space" in bclista(*command)[2]


def test_a_disk_that_fills_meanwhile_does_not_crash_hdf5(tmp_path):
    run = subprocess.run(
        [
            sys.executable,
            "-B",
            "-m",
            "keras_bclista",
            "simulate",
            "--frames",
            "3",
            "--out",
            "a.mfmc",
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)),
    )
    assert (run.returncode, run.stderr.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert "free space" in run.stderr


def test_an_interrupt_stops_every_thread():
    setup = specimens.WIDE.replace(medium=kb.Medium(velocity=5900, shear_velocity=3230))
    calls = []

    def progress(done, total):
        calls.append(total)
        if len(calls) == 20:
            os.kill(os.getpid(), signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        kb.simulate_full_wave(setup, kb.Part(thickness=20e-3), threads=2, progress=progress)
    signal.signal(signal.SIGUSR1, before)
    assert len(calls) < calls[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["read-only", "damaged"])
def test_the_solver_runs_without_a_usable_cache(tmp_path, cache):
    installed, copy = Path(kb.__file__).parent, tmp_path / "keras_bclista"
    shutil.copytree(installed, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "home").touch()  # root can write anywhere, but not into a file
    environment = {**os.environ, "HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        environment.pop(name, None)
    command = [sys.executable, "-m", "keras_bclista", *map(str, SIMULATE), "--out", "a.npy"]
    if cache == "read-only":
        (copy / "simulation" / "fullwave" / "__pycache__").touch()
    else:
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        (index,) = copy.glob("simulation/fullwave/__pycache__/*.nbi")
        index.write_bytes(index.read_bytes()[:40])
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert cache == "read-only" or index.stat().st_size > 40


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_corpus_workers_end_with_the_command(tmp_path, stop):
    command = [sys.executable, "-m", "keras_bclista", "corpus", "--workers", "1"]
    parent = psutil.Popen(
        [*command, "--count", "50", "--cache", tmp_path],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        workers = []
        while parent.poll() is None and sum(each.cpu_times().user for each in workers) < 2:
            time.sleep(0.1)
            workers = parent.children()
        parent.send_signal(stop)
        assert parent.wait(60) == {signal.SIGINT: 130, signal.SIGKILL: -9}[stop]
        deadline = time.monotonic() + 60
        while any(map(is_alive, workers)) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not any(map(is_alive, workers))
        assert not list(tmp_path.glob("*.npz"))
    finally:
        for each in filter(is_alive, [parent, *workers]):
            each.kill()


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_process_takes_a_gpus_memory_as_it_needs_it():
    environment = {key: each for key, each in os.environ.items() if not key.startswith("TF_")}
    code = "import os, keras_bclista; print(os.environ['TF_FORCE_GPU_ALLOW_GROWTH'])"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"true\n"
