"""Tells one probe's line scan from a stacked matrix with as many A-scans."""

import numpy as np

_MIN_SPACING = 2  # elements; closer pairs ring, each in its own way
_MIN_SEAMS = 3
_MIN_CONTRAST = 2.0  # in energy; noise alone gives 1


def is_line_scan(traces: np.ndarray, transmitters: np.ndarray, receivers: np.ndarray) -> bool:
    """Of (A-scan, time) samples, in the order of a full or a half matrix.

    A matrix jumps from one transmitter's last A-scan to the next one's first, and a line scan runs
    on smoothly. In a matrix a pair is instead like the next pair of its spacing, and its reverse.
    """
    count = receivers.max() + 1
    place = np.full((count + 1, count + 1), -1)
    place[transmitters, receivers] = np.arange(len(traces))
    seams = np.flatnonzero(np.diff(transmitters))
    wide = np.flatnonzero(np.abs(transmitters - receivers) >= _MIN_SPACING)
    if len(seams) < _MIN_SEAMS or not len(wide):
        return False
    traces = traces - traces.mean(axis=1, keepdims=True, dtype=np.float32)

    def difference(first: np.ndarray, second: np.ndarray) -> float:
        """Infinite if there are no such A-scans, as a half matrix has no reverse pairs."""
        errors = traces[first[second >= 0]] - traces[second[second >= 0]]
        return float(np.mean(np.square(errors))) if errors.size else np.inf

    to_next = difference(wide, place[transmitters[wide] + 1, receivers[wide] + 1])
    to_reverse = difference(wide, place[receivers[wide], transmitters[wide]])
    return _MIN_CONTRAST * difference(seams, seams + 1) < min(to_next, to_reverse) < np.inf
