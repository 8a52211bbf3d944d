"""Which frames of a scan are surveyed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey import faults
from keras_bclista.io.capture import Capture

_MAX_FRAMES = 9  # spread over the scan; each costs a reading and a search for its wall


class Sample(NamedTuple):
    """`raw` is the (time, receiver, firing) frame `reference`. The `others` hold a signal too."""

    reference: int
    raw: np.ndarray
    others: tuple[int, ...]


def sampled(capture: Capture) -> Sample:
    """The reference is of middling loudness among the most complete frames, so that it is neither
    uncoupled nor over a loss, wherever the scan starts."""
    spread = np.unique(np.linspace(0, capture.num_frames - 1, _MAX_FRAMES).round().astype(int))
    failures = [
        InputError(f"{capture.source} holds no signal: every A-scan is constant; check the export")
    ]
    rated = list(_rated(capture, spread.tolist(), failures))
    if not rated and (first := next(_rated(capture, range(capture.num_frames), failures), None)):
        rated = [first]
    if not rated:
        raise failures[-1]
    complete = sorted(each for each in rated if each[0] == max(rated)[0])
    reference = complete[len(complete) // 2][2]
    others = tuple(index for *_, index in rated if index != reference)
    return Sample(reference, capture.fmc(reference), others)


def _rated(
    capture: Capture, indices: Iterable[int], failures: list[InputError]
) -> Iterator[tuple[int, float, int]]:
    """Each frame's number of recorded pairs, the loudness of its echoes, and its index."""
    for index in indices:
        try:
            raw = capture.fmc(index)
        except InputError as error:
            failures.append(error)
            continue
        if count := int(faults.recorded_pairs(raw).sum()):
            rms = faults.without_offsets(raw).std(axis=(1, 2), dtype=float)
            # Early waves are as loud in an uncoupled frame.
            yield count, float(np.max(rms * np.sqrt(np.arange(len(rms))))), index
