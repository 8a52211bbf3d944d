"""Constant samples that fill an instrument's buffer before or after what it recorded."""

import numpy as np

from keras_bclista.io.capture import MIN_SAMPLES
from keras_bclista.physics.setup import Setup

_MIN_PADDING = 16  # samples; fewer change no noise level
_EDGE = 4  # samples, within which even a quiet A-scan changes
_MIN_CUT_OFF = 0.25  # of the A-scans; a simulation without noise fades out in one at a time


def recorded_span(raw: np.ndarray) -> slice:
    """Of a (time, receiver, firing) frame: the samples that are no padding."""
    changes = (raw[1:] != raw[:-1]).reshape(len(raw) - 1, -1)
    changes = changes[:, changes.any(axis=0)]
    start = _num_padded(changes)
    stop = len(raw) - _num_padded(changes[::-1])
    return slice(start, stop) if stop - start >= MIN_SAMPLES else slice(0, len(raw))


def _num_padded(changes: np.ndarray) -> int:
    """At the start of (step, A-scan) changes."""
    count = int(changes.any(axis=1).argmax()) + 1
    is_abrupt = changes[count : count + _EDGE].any(axis=0).mean() > _MIN_CUT_OFF
    return count if is_abrupt and count >= _MIN_PADDING else 0


def with_padding(setup: Setup, span: slice, num_samples: int) -> Setup:
    """From the setup of the `span` alone to that of whole A-scans."""
    start_time = setup.sampling.start_time - span.start / setup.sampling.rate
    return setup.replace(
        sampling=setup.sampling.replace(num_samples=num_samples, start_time=start_time)
    )


def unmuted_span(muting: np.ndarray) -> slice:
    """From (group, time) weights, in which only padding is zero throughout."""
    heard = np.flatnonzero(muting.any(axis=0))
    return slice(int(heard[0]), int(heard[-1]) + 1) if len(heard) else slice(0, muting.shape[1])
