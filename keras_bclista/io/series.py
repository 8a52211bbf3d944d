"""A scan that is kept as one file for each position of the probe."""

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture

# A hyphen after a letter or a digit only separates, as in scan-2.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """By the numbers in their names, since a shell puts pos_10 before pos_2."""

    def key(path: Path) -> list[str | float]:
        return [float(each) if at % 2 else each for at, each in enumerate(_NUMBER.split(str(path)))]

    return sorted(paths, key=key)


def as_one_scan(paths: Sequence[Path], open_file: Callable[[Path], Capture]) -> Capture:
    """The files' frames in turn. At most two files are open at one time."""
    opened = functools.lru_cache(2)(open_file)
    first, counts, places, warnings = opened(paths[0]), [], [], list[str]()
    for capture in map(opened, paths):
        if differences := _differences(first, capture):
            raise InputError(
                f"{capture.source} differs from {first.source} in {', '.join(differences)}, so "
                "they are not one scan; leave it out, or image the files one by one"
            )
        counts.append(capture.num_frames)
        places += [] if capture.positions is None else [capture.positions]
        warnings += capture.warnings
    starts = np.cumsum([0, *counts])

    def read_traces(frame: int) -> np.ndarray:
        index = int(np.searchsorted(starts, frame, "right")) - 1
        return opened(paths[index]).read_traces(frame - int(starts[index]))

    # Files that were each recorded alone all start at the origin, which says nothing.
    is_placed = len(places) == len(paths) and np.ptp([each[0] for each in places], axis=0).any()
    return replace(
        first,
        num_frames=int(starts[-1]),
        read_traces=read_traces,
        positions=np.concatenate(places) if is_placed else None,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _differences(first: Capture, other: Capture) -> list[str]:
    fields = ("num_elements", "num_samples", "transmitters", "receivers", "spacing", "laws")
    return [
        *(
            name
            for name in fields
            if not np.array_equal(getattr(first, name), getattr(other, name))
        ),
        *(
            key
            for key in sorted({*first.settings, *other.settings})
            if first.settings.get(key) != other.settings.get(key)
        ),
    ]
