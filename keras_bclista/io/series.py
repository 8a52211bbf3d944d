"""A scan that is kept as one file for each position of the probe."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture

# A hyphen after a letter or a digit only separates, as in scan-2.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")
_MAX_NAMED = 5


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
        gaps=tuple(_gaps(paths)),
    )


def _gaps(paths: Sequence[Path]) -> Iterator[str]:
    """Where a counter in the names skips. A raster has two counters, and a time stamp is none."""
    numbered = {path: tuple(map(float, _NUMBER.findall(str(path)))) for path in paths}
    if len({len(numbers) for numbers in numbered.values()}) > 1:
        return
    names = list(numbered)
    table = np.array(list(numbered.values()))
    varying = table[:, np.ptp(table, axis=0) > 0]
    neighbours = set()
    for field, values in enumerate(varying.T):
        if not (step := _counting_step(values, is_alone=varying.shape[1] == 1)):
            continue
        line_of = [tuple(others) for others in np.delete(varying, field, axis=1)]
        lines = [[row for row, own in enumerate(line_of) if own == line] for line in set(line_of)]
        for rows in [range(len(names)), *lines]:
            for one, other in itertools.pairwise(sorted(rows, key=values.__getitem__)):
                if values[other] - values[one] > 1.5 * step:
                    neighbours.add((one, other))
    if neighbours:
        named = [f"{names[one].name} and {names[other].name}" for one, other in sorted(neighbours)]
        more = f", and in {len(named) - _MAX_NAMED} more places" if named[_MAX_NAMED:] else ""
        yield (
            f"files are missing between {', between '.join(named[:_MAX_NAMED])}{more}, so the part "
            "is not inspected there, and `scan_step_mm` misplaces the frames that follow; add "
            "them, or renumber the files if none was recorded"
        )


def _counting_step(values: np.ndarray, is_alone: bool) -> float | None:
    """None unless the values lie whole steps apart. Beside other numbers, half must be one."""
    differences = np.diff(np.unique(values))
    steps = differences / differences.min()
    is_counter = np.allclose(steps, np.rint(steps)) and (is_alone or np.median(steps) <= 1.5)
    return float(differences.min()) if is_counter else None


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
