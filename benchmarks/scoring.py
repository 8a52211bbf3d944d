"""Scores a list of flaws against the truth."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize

WITHIN_MM = 0.5


class Row(NamedTuple):
    position: complex
    length: float
    level_db: float


class Score(NamedTuple):
    flaws: int
    position_errors: list[float]
    length_errors: list[float]
    false_calls: list[Row]


def score(case: dict, rows: list[Row]) -> Score:
    """A row anywhere on a crack finds it, and a second row on it is no false call."""
    flaws = case["flaws"]
    distance = np.array([[_distance(flaw, row) for row in rows] for flaw in flaws])
    near = distance.reshape(len(flaws), len(rows)) <= case.get("within", WITHIN_MM)
    pairs = [
        pair for pair in zip(*optimize.linear_sum_assignment(~near), strict=True) if near[pair]
    ]
    on_crack = near[[("length" in flaw) for flaw in flaws]].any(axis=0) if flaws else []
    accounted = {row for _, row in pairs} | set(np.flatnonzero(on_crack))
    found = [(flaws[flaw], rows[row]) for flaw, row in pairs]
    return Score(
        len(flaws),
        [abs(row.position - complex(flaw["x"], flaw["z"])) for flaw, row in found],
        [
            abs(row.length - flaw["length"])
            for flaw, row in found
            if flaw.get("sized", "length" in flaw)
        ],
        [row for at, row in enumerate(rows) if at not in accounted and not _on_slope(case, row)],
    )


def _distance(flaw: dict, row: Row) -> float:
    offset = (row.position - complex(flaw["x"], flaw["z"])) / np.exp(
        1j * np.radians(flaw.get("angle", 0))
    )
    return float(np.hypot(max(abs(offset.real) - flaw.get("length", 0) / 2, 0), offset.imag))


def _on_slope(case: dict, row: Row) -> bool:
    if "slope" not in case:
        return False
    start, end = (complex(*point) for point in case["slope"])
    return abs(((row.position - start) / (end - start)).imag * abs(end - start)) < 2


def pooled(scores: list[Score]) -> Score:
    flaws, *lists = zip(*scores, strict=True)
    return Score(sum(flaws), *([item for part in parts for item in part] for parts in lists))


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    for line in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(line)} |", flush=True)
    print(flush=True)
