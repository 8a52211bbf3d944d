import gc
import os
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# The tests run side by side, where spinning threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")
# Otherwise each large tensor goes back to the system, and its pages fault in again. The workers
# and the tests' own processes inherit this.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**30))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
# Their models are tiny, so building graphs and compiling them is most of their time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import pytest

from keras_bclista import cli
from keras_bclista.io import trial

# isort: split
import keras
import tensorflow as tf

# Both wrap every operation, which costs a fifth of an eager call.
keras.config.disable_traceback_filtering()
tf.debugging.disable_traceback_filtering()
# Optimising a tiny graph takes longer than running it. The tests' own processes still do.
tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
gc.set_threshold(100_000, 20, 20)  # a graph is many small objects, none of them garbage


@pytest.fixture(autouse=True)
def trusted_files(request, monkeypatch):
    """A file's trial in a child process takes a second, so only marked tests have it."""
    if not request.node.get_closest_marker("untrusted"):
        monkeypatch.setattr(trial, "try_opening", lambda *_: None)


@pytest.fixture
def measured():
    """The folder of captures that others recorded. They are not part of this repository."""
    if not (folder := os.environ.get("BCLISTA_CAPTURES")):
        pytest.skip("BCLISTA_CAPTURES names no folder of measured captures; see docs/results.md")
    return Path(folder).absolute()


@pytest.fixture
def bclista(capfd):
    """Runs the command in this process, and returns (exit code, output, errors)."""

    def run(*arguments):
        capfd.readouterr()
        code = cli.main([str(argument) for argument in arguments])
        return code, *capfd.readouterr()

    return run
