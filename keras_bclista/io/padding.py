"""Constant samples that fill an instrument's buffer before or after what it recorded."""

import numpy as np

from keras_bclista.io.capture import MIN_SAMPLES
from keras_bclista.physics.setup import Setup

_MIN_PADDING = 16  # samples; fewer change no noise level
_EDGE = 4  # samples, within which even a quiet A-scan changes
_MIN_CUT_OFF = 0.25  # of the A-scans, which may be padded from different lengths
_MIN_LAST_STEP = 1e-3  # of the mean step; a simulation without noise fades out instead


def recorded_span(raw: np.ndarray) -> slice:
    """Of a (time, receiver, firing) frame: the samples that are no padding."""
    steps = np.abs(np.diff(raw.reshape(len(raw), -1), axis=0))
    start = _num_padded(steps)
    stop = len(raw) - _num_padded(steps[::-1])
    return slice(start, stop) if stop - start >= MIN_SAMPLES else slice(0, len(raw))


def _num_padded(steps: np.ndarray) -> int:
    """At the start of the (time, A-scan) steps from one sample to the next."""
    count = int(steps.any(axis=1).argmax()) + 1
    if count < _MIN_PADDING:
        return 0
    num_cut_off = steps[count : count + _EDGE].any(axis=0).sum()
    is_abrupt = steps[count - 1].mean() > _MIN_LAST_STEP * steps[count - 1 :].mean()
    return count if is_abrupt and num_cut_off > _MIN_CUT_OFF * steps.any(axis=0).sum() else 0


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
