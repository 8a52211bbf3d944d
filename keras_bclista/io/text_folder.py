"""A folder with one text file for each transmitter, and in it a row for each receiver."""

import re
from pathlib import Path

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture, element_indices
from keras_bclista.io.text import read_text

_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", "")
_MOST_MIB = 256
_STARTS_WITH_A_NUMBER = re.compile(r"\s*[-+]?([.,]?\d|nan\b|inf\b)", re.IGNORECASE)


def read_text_folder(folder: Path) -> Capture:
    files = _numbered_files(folder)
    tables = [_table(path) for path in files.values()]
    for path, table in zip(files.values(), tables, strict=True):
        if table.shape != tables[0].shape:
            raise InputError(
                f"{path.name} has {table.shape} values, and the first {tables[0].shape}"
            )
    traces, numbers = np.array(tables), np.array(list(files))
    if traces.shape[1] > traces.shape[2] == len(files):  # a column for each receiver
        traces = traces.swapaxes(1, 2)
    count, warnings = traces.shape[1], []
    if len(files) == count and np.ptp(numbers) == count - 1:
        numbers += 1 - numbers[0]
    else:
        first = min(numbers[0], 1)
        numbers += 1 - first
        warnings.append(
            f"{len(files)} files for {count} receivers: the number in each name was taken for its "
            f"element, counted from {first}"
        )
    return Capture(
        format="folder of text files",
        num_frames=1,
        num_elements=count,
        num_samples=traces.shape[2],
        transmitters=np.repeat(element_indices(numbers, count, "the files' names"), count),
        receivers=np.tile(np.arange(count), len(files)),
        read_traces=lambda _: traces.reshape(-1, traces.shape[2]),
        warnings=tuple(warnings),
    )


def _numbered_files(folder: Path) -> dict[int, Path]:
    """By the one number in which their names differ."""
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file()
        and path.suffix.lower() in _SUFFIXES
        and re.match(r"(?!\.).*[0-9]", path.stem)
    ]
    if not paths:
        raise InputError("the directory holds no numbered text files, such as tx1.txt and tx2.txt")
    numbers = [[int(part) for part in re.findall("[0-9]{1,18}", path.stem)] for path in paths]
    columns = list(zip(*numbers, strict=False))
    varying = [column for column in columns if len(set(column)) > 1] or columns[-1:]
    if len(varying) != 1 or len(set(varying[0])) != len(paths):
        raise InputError(
            f"the names of its text files, from {paths[0].name} to {paths[-1].name}, must differ "
            "in one number, the transmitter's"
        )
    return dict(sorted(zip(varying[0], paths, strict=True)))


def _table(path: Path) -> np.ndarray:
    """Headings and comments are skipped. A comma is a decimal mark if something else separates."""
    lines = [line.strip() for line in read_text(path, _MOST_MIB).replace('"', "").splitlines()]
    lines = [line for line in lines if line and not line.startswith(("#", "%"))]
    start = next((n for n, line in enumerate(lines) if _STARTS_WITH_A_NUMBER.match(line)), None)
    if start is None:
        raise InputError(f"{path.name} holds no numbers")
    text = "\n".join(lines[start:])
    is_decimal = ";" in text or re.search(r"\d[ \t]+[-+\d]", text)
    text = text.replace(",", "." if is_decimal else " ").replace(";", " ")
    try:
        return np.loadtxt(text.splitlines(), np.float32, ndmin=2)
    except ValueError as error:
        raise InputError(
            f"{path.name} is no table of numbers ({str(error).split(';')[0]})"
        ) from None
