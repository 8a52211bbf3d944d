"""The corpus's frames as the captures that users would bring."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_bclista.io import formats, plain
from keras_bclista.io.capture import Capture
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.corpus.specimens import Specimen

VELOCITY_ERROR = 0.006  # the deviation of a stated one
_THINNED = 0.25  # of the full matrices lose firings, as with `keep_firings`
_SCANNED = 0.25  # of those of a long array in contact become one probe's line scan


def captured(setup: Setup, frames: Sequence[np.ndarray], stretch: float) -> Capture:
    """As a file gives it, with a velocity that is so many times the true one."""
    with tempfile.TemporaryDirectory() as folder:
        write_mfmc(Path(folder, "a.mfmc"), setup, frames, np.zeros((len(frames), 3)))
        capture = formats.open_capture(Path(folder, "a.mfmc"), plain.Hints(None, None, None, None))
        traces = list(map(capture.read_traces, range(len(frames))))
    capture = replace(capture, read_traces=traces.__getitem__)
    return capture.overridden({"velocity": stretch * setup.medium.velocity}, "flag")


def with_fewer_pairs(rng: np.random.Generator, capture: Capture, specimen: Specimen) -> Capture:
    if specimen.kind == "concrete":  # such arrays do not listen with the element that fires
        is_kept = capture.transmitters != capture.receivers
        return replace(
            capture,
            transmitters=capture.transmitters[is_kept],
            receivers=capture.receivers[is_kept],
            read_traces=lambda frame: capture.read_traces(frame)[is_kept],
        )
    is_long = capture.num_elements >= 32 and not specimen.setup.medium.water_path
    if is_long and rng.random() < _SCANNED:
        return _line_scan(capture, int(rng.integers(1, 9)))
    if rng.random() < _THINNED:
        return capture.with_firings(int(rng.choice([1, 2, 4, 8, 16])))
    return capture


def _line_scan(capture: Capture, width: int) -> Capture:
    """Of a probe that is `width` elements wide, which the file does not say."""
    count = capture.num_elements - width + 1

    def read(frame: int) -> np.ndarray:
        fmc = capture.fmc(frame)
        return np.array(
            [fmc[:, at : at + width, at : at + width].sum((1, 2)) for at in range(count)]
        )

    places = np.arange(count)
    return replace(
        capture, num_elements=count, transmitters=places, receivers=places, read_traces=read
    )
