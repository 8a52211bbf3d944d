"""A folder with one text file for each transmitter, and in it a row or column for each receiver."""

import collections
import fnmatch
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import MIN_SAMPLES, Capture, element_indices
from keras_bclista.io.text_table import Table, counts_up, read_table

_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", "")
_DIGITS = re.compile("[0-9]{1,18}")
_MICROSECONDS = {"s": 1e6, "sec": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_MAX_STEP_S = 1e-4  # no digitiser is slower, or so fast that a step in us could be shorter


class _Firing(NamedTuple):
    """`traces` are (receiver, time), and `times` are as written under the heading `time_name`."""

    traces: np.ndarray
    times: np.ndarray | None
    time_name: str


def read_text_folder(folder: Path, series: str | None = None) -> Capture:
    files = _numbered_files(folder, series)
    firings = [_firing(read_table(path), len(files)) for path in files.values()]
    for path, firing in zip(files.values(), firings, strict=True):
        if firing.traces.shape != firings[0].traces.shape:
            raise InputError(
                f"{path.name} has {firing.traces.shape} values, and the first "
                f"{firings[0].traces.shape}; export it again"
            )
        if not np.array_equal(firing.times, firings[0].times):  # type: ignore[arg-type]
            raise InputError(f"{path.name} has another time column than the first; export it again")
    traces, numbers = (
        np.array([firing.traces for firing in firings], np.float32),
        np.array([*files]),
    )
    timing, warnings = _timing(firings[0])
    count = traces.shape[1]
    if len(files) == count and np.ptp(numbers) == count - 1:
        numbers += 1 - numbers[0]
    else:
        first = min(numbers[0], 1)
        numbers += 1 - first
        warnings.append(
            f"{len(files)} files for {count} receivers: the number in each name was taken for its "
            f"element, counted from {first}"
        )
    capture = Capture(
        format="folder of text files",
        num_frames=1,
        num_elements=count,
        num_samples=traces.shape[2],
        transmitters=np.repeat(element_indices(numbers, count, "the files' names"), count),
        receivers=np.tile(np.arange(count), len(files)),
        read_traces=lambda _: traces.reshape(-1, traces.shape[2]),
        warnings=tuple(warnings),
    )
    return capture.described_by_file(timing)


def _numbered_files(folder: Path, series: str | None) -> dict[int, Path]:
    """One series, by the one number in which its names differ."""
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file()
        and path.suffix.lower() in _SUFFIXES
        and re.match(r"(?!\.).*[0-9]", path.stem)
    ]
    if not paths:
        raise InputError("the directory holds no numbered text files, such as tx1.txt and tx2.txt")
    chosen = _in_series(paths, series) if series else paths
    numbers = [[int(part) for part in _DIGITS.findall(path.stem)] for path in chosen]
    columns = list(zip(*numbers, strict=False))
    varying = [column for column in columns if len(set(column)) > 1] or columns[-1:]
    if len(varying) != 1 or len(set(varying[0])) != len(chosen) or len(_patterns(chosen)) > 1:
        found = ", ".join(f"{name} ({count})" for name, count in _patterns(paths).most_common(8))
        raise InputError(
            f"its text files are {found}; give `variable`, with the start of the names or a "
            "pattern with *, to choose a series that differs in one number, the transmitter's"
        )
    return dict(sorted(zip(varying[0], chosen, strict=True)))


def _patterns(paths: list[Path]) -> collections.Counter[str]:
    return collections.Counter(_DIGITS.sub("*", path.name.lower()) for path in paths)


def _in_series(paths: list[Path], series: str) -> list[Path]:
    """U means U_1 rather than U_mean_1, and run1 does not mean run10."""
    pattern = re.escape(series).replace(r"\*", "[0-9]+") + r"(?<![0-9](?=[0-9]))"
    for wanted in (pattern + r"([\W_]*[0-9]|$)", pattern, fnmatch.translate(series)):
        if found := [path for path in paths if re.match(wanted, path.name, re.IGNORECASE)]:
            return found
    return []


def _firing(table: Table, num_files: int) -> _Firing:
    """Time runs along the longer axis, unless only that one has an entry for each file."""
    values, empty, names = table[:3]
    rows, columns = len(values), np.count_nonzero(~empty)
    if rows == num_files or (rows < columns != num_files):
        values, names, empty = values[:, ~empty].T, table.row_names, np.zeros(rows, bool)
        values = values[counts_up(values[0]) :]  # the receivers' numbers
    times, time_name = None, ""
    while values.shape[1] > 1 and _rises_evenly(values[:, 0]):  # row numbers may come first
        times, time_name = values[:, 0], names[0]
        values, empty, names = values[:, 1:], empty[1:], names[1:]

    # An empty column is a receiver that recorded nothing, a spacer, or a trailing separator.
    inner = np.minimum(np.cumsum(~empty), np.cumsum(~empty[::-1])[::-1]) > 0
    choices = [inner | np.array(names, bool), ~empty, np.ones(len(empty), bool)]
    kept = np.flatnonzero(next((each for each in choices if each.sum() == num_files), choices[0]))
    numbers = [tuple(map(int, _DIGITS.findall(names[column]))) for column in kept]
    if all(numbers) and len(set(numbers)) == len(kept):  # rx10 may be stored before rx2
        kept = kept[sorted(range(len(kept)), key=numbers.__getitem__)]
    return _Firing(values[:, kept].T, times, time_name)


def _rises_evenly(values: np.ndarray) -> bool:
    """To within a step, since times are often written with few digits."""
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(len(values) >= MIN_SAMPLES and np.abs(values - line).max() < step)


def _timing(firing: _Firing) -> tuple[dict[str, float], list[str]]:
    """The settings that a time column gives, or a warning if its unit is not known."""
    if (times := firing.times) is None:
        return {}, []
    step = (times[-1] - times[0]) / (len(times) - 1)
    # A legacy code page's micro sign is read as the replacement character.
    words = re.findall("[a-z]+", re.sub("[\xb5\u03bc\ufffd]", "u", firing.time_name.lower()))
    scale = next((_MICROSECONDS[word] for word in words if word in _MICROSECONDS), None)
    if scale := scale or (1e6 if step < _MAX_STEP_S else None):
        return {"sampling_mhz": 1 / (scale * step), "start_us": scale * times[0]}, []
    late = f"the time column has no unit, and starts at {times[0]:g}; check `start_us`"
    return {}, [late] * bool(abs(times[0]) > 1.01 * step)
