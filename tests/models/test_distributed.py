import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = [sys.executable, str(Path(__file__).parents[1] / "distributed_run.py")]

# TensorFlow's workers listen on every interface, so they get a network with only loopback.
TWO_WORKERS = """
import fcntl, socket, struct, subprocess, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # SIOCSIFFLAGS: up
workers = [subprocess.Popen([*sys.argv[1:], "workers", f"worker{n}", str(n)]) for n in range(2)]
try:
    sys.exit(any([worker.wait(timeout=200) for worker in workers]))
finally:
    for worker in workers:
        worker.kill()
"""


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    subprocess.run([*SCRIPT, "single", "single"], cwd=folder, check=True)
    return np.load(folder / "single.npz")


def assert_same_training(path, single):
    assert abs(single["weights"][-1] - np.log(0.03)) > 1e-4
    np.testing.assert_allclose(np.load(path)["weights"], single["weights"], atol=2e-6)
    np.testing.assert_allclose(np.load(path)["nmse"], single["nmse"], atol=1e-3)


@pytest.mark.slow
def test_two_devices(tmp_path, single):
    subprocess.run([*SCRIPT, "devices", "devices"], cwd=tmp_path, check=True)
    assert_same_training(tmp_path / "devices.npz", single)


@pytest.mark.slow
def test_two_workers(tmp_path, single):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("no private network namespace can be made here")
    subprocess.run(
        ["unshare", "-rn", sys.executable, "-c", TWO_WORKERS, *SCRIPT], cwd=tmp_path, check=True
    )
    for worker in range(2):
        assert_same_training(tmp_path / f"worker{worker}.npz", single)
