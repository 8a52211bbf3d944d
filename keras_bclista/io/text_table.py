"""A table of numbers in a text file, as instruments, spreadsheets and scripts write it."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_bclista.errors import InputError
from keras_bclista.io.text import read_text

_MAX_MIB = 256
_COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|[A-Z/0]+[!?]))")  # but #N/A is a damaged cell
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


class Table(NamedTuple):
    """`values` are (row, column). A column that is `empty` in the file holds zeros.
    `remarks` are the titles and comments above the numbers."""

    values: np.ndarray
    empty: np.ndarray
    column_names: list[str]
    row_names: list[str]
    remarks: list[str]


def read_table(path: Path) -> Table:
    """Titles and comments are skipped. A comma is a decimal mark if something else separates."""
    text = read_text(path, _MAX_MIB).replace('"', "").replace("\N{MINUS SIGN}", "-")
    lines = {
        number: line
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(" \t,;") and not _COMMENT.match(line)
    }
    separator = _separator([*lines.values()][len(lines) // 2] if lines else "")
    rows = {
        number: [cell.strip() for cell in line.split(separator)] for number, line in lines.items()
    }
    names = _take_headings(rows)
    if not rows:
        raise InputError(f"{path.name} holds no numbers")
    width = max(map(len, rows.values()))
    cells = np.array([row + [""] * (width - len(row)) for row in rows.values()])
    names, row_names = (names + [""] * width)[:width], [""] * len(cells)
    if width > 1 and all(cells[:, 0]) and not any(map(_NUMBER.fullmatch, cells[:, 0])):
        row_names, names, cells = cells[:, 0].tolist(), names[1:], cells[:, 1:]
    empty = np.all(cells == "", axis=0)
    cells[:, empty] = "0"
    try:
        values = np.strings.replace(cells, ",", ".").astype(float)
    except ValueError:
        row, column = next(at for at, cell in np.ndenumerate(cells) if not _NUMBER.fullmatch(cell))
        cell = repr(str(cells[row, column])[:20]) if cells[row, column] else "nothing"
        raise InputError(
            f"{path.name} is no table of numbers: line {[*rows][row]} has {cell} in column "
            f"{column + 1 + any(row_names)}; correct it there, or start the line with # if it "
            "holds no samples"
        ) from None
    remarks = [line for line in text.splitlines()[: min(rows) - 1] if line.strip()]
    return Table(values, empty, names, row_names, remarks)


def counts_up(values: ArrayLike) -> bool:
    """Whether they number rows or columns, from 0 or from 1."""
    values = np.asarray(values)
    return bool(len(values) > 3 and values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _separator(line: str) -> str | None:
    """None stands for any run of spaces."""
    if ";" in line:
        return ";"
    if "\t" in line.strip():
        return "\t"
    return "," if "," in line and not re.search(r"\d +[-+\d]", line) else None


def _take_headings(rows: dict[int, list[str]]) -> list[str]:
    """Removes the rows above the numbers, and returns the one that names the columns, if any.

    A full row that is mostly numbers stays even if it is damaged, lest every A-scan start late.
    """
    names: list[str] = []
    filled = sum(map(bool, [*rows.values()][len(rows) // 2])) if rows else 0
    for line, row in list(rows.items()):
        numbers = [float(cell.replace(",", ".")) for cell in row if _NUMBER.fullmatch(cell)]
        if 2 * len(numbers) >= max(filled, sum(map(bool, row))) and not counts_up(numbers):
            break
        # A row of units may follow that of the names.
        if sum(map(bool, row)) >= filled - 1:
            names = [f"{one} {two}".strip() for one, two in zip(names, row, strict=False)] or row
        del rows[line]
    return names
