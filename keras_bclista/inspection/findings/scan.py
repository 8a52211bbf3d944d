"""Joins each flaw's findings from frame to frame."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from keras_bclista.inspection.findings.findings import FlawFinding
from keras_bclista.inspection.findings.rows import Flaw, Indication
from keras_bclista.inspection.inspector.table import LEAST_SIGNIFICANCE

_SAME_PLACE_WAVELENGTHS = 1.0
_MOST_MISSED_FRAMES = 2


@dataclass(frozen=True)
class ScanPath:
    """Each frame's place in mm from the file's first: `along` the results' x, and `across` it."""

    along: np.ndarray
    across: np.ndarray

    @classmethod
    def of_positions(cls, positions: np.ndarray, heading: tuple[float, float, float]) -> Self:
        moved, direction = (
            1e3 * (positions - positions[0]),
            np.array(heading) / np.linalg.norm(heading),
        )
        along = moved @ direction
        aside = moved - np.outer(along, direction)
        furthest = aside[np.linalg.norm(aside, axis=1).argmax()]
        return cls(along.round(6), (aside @ furthest / (np.linalg.norm(furthest) + 1e-30)).round(6))

    @classmethod
    def of_steps(cls, num_frames: int, step_mm: float, along: bool) -> Self:
        travel = step_mm * np.arange(num_frames)
        return cls(travel * along, travel * (not along))

    @property
    def step(self) -> float:
        """The usual move across the array's plane, or 0 for a scan that stays in it."""
        moves = np.abs(np.diff(self.across))
        moves = moves[moves > 0.1 * moves.max(initial=0)]
        return float(np.median(moves)) if np.ptp(self.across) > 0.05 else 0.0


def without_chance_peaks(
    found: list[FlawFinding], num_frames: int
) -> tuple[list[FlawFinding], list[Indication]]:
    """The joined flaws, and the peaks that are held back after all.

    Among many frames, noise passes one frame's threshold now and then, but not twice in one place.
    A flaw of a single frame must pass the level that is as rare in the whole scan.
    """
    least = math.sqrt(LEAST_SIGNIFICANCE**2 + math.log(num_frames))

    def is_chance(each: FlawFinding) -> bool:
        is_single = each.flaw.kind == "point" and each.flaw.first_frame == each.flaw.last_frame
        return (
            is_single and max((row.significance for row in each.indications), default=least) < least
        )

    rows = [row for each in filter(is_chance, found) for row in each.indications]
    return [each for each in found if not is_chance(each)], [
        replace(row, held_back="in_clutter") for row in rows
    ]


def joined(
    found: list[FlawFinding], path: ScanPath, gaps: list[int], wavelength_mm: float
) -> list[FlawFinding]:
    """One finding for each flaw, with x from the first frame's probe. `gaps` were not inspected."""
    by_frame: dict[int, list[FlawFinding]] = {}
    for each in found:
        frame = each.flaw.first_frame
        moved = replace(each.flaw, x_mm=each.flaw.x_mm + float(path.along[frame]))
        by_frame.setdefault(frame, []).append(replace(each, flaw=moved))

    step, reach = path.step, _SAME_PLACE_WAVELENGTHS * wavelength_mm
    tracks: list[list[FlawFinding]] = []
    for frame, findings in sorted(by_frame.items()):

        def is_open(track: list[FlawFinding], frame: int = frame) -> bool:
            last = track[-1].flaw.first_frame
            unseen = _MOST_MISSED_FRAMES + int(np.diff(np.searchsorted(gaps, [last, frame]))[0])
            return not step or abs(path.across[frame] - path.across[last]) < (unseen + 1.5) * step

        near = list(filter(is_open, tracks))
        apart = np.array(
            [[_apart(track[-1].flaw, each.flaw) for track in near] for each in findings]
        )
        pairs = zip(*optimize.linear_sum_assignment(np.minimum(apart, reach)), strict=True)
        owners = {row: near[column] for row, column in pairs if apart[row, column] < reach}
        for row, each in enumerate(findings):
            if row in owners:
                owners[row].append(each)
            else:
                tracks.append([each])
    return [_whole(track, path) for track in _without_fragments(tracks, path, reach)]


def _apart(first: Flaw, second: Flaw) -> float:
    """How far one's position lies from the other's extent, whichever is less."""
    if (first.kind == "wall_loss") != (second.kind == "wall_loss"):
        return math.inf

    def off(flaw: Flaw, other: Flaw) -> float:
        offset = complex(other.x_mm - flaw.x_mm, other.z_mm - flaw.z_mm)
        if flaw.kind == "point":
            return abs(offset)
        if flaw.kind == "wall_loss":  # its depth changes from frame to frame
            return max(abs(offset.real) - flaw.length_mm / 2, 0)
        offset /= np.exp(1j * math.radians(flaw.angle_deg))
        return math.hypot(max(abs(offset.real) - flaw.length_mm / 2, 0), offset.imag)

    return min(off(first, second), off(second, first))


def _without_fragments(
    tracks: list[list[FlawFinding]], path: ScanPath, reach: float
) -> list[list[FlawFinding]]:
    """Where a face or a loss fades, it can break into parts, which belong to it all the same."""
    kept: list[tuple[Flaw, np.ndarray, list[FlawFinding]]] = []
    margin = (_MOST_MISSED_FRAMES + 1.5) * path.step + 0.05
    for track in sorted(tracks, key=lambda track: -max(each.amplitude for each in track)):
        best = max(track, key=lambda each: each.amplitude).flaw
        across = path.across[[each.flaw.first_frame for each in track]]
        for shape, span, members in kept:
            touches = across.min() < span.max() + margin and across.max() > span.min() - margin
            if shape.kind != "point" and touches and _apart(shape, best) < reach:
                members += track
                break
        else:
            kept.append((best, across, track))
    return [members for *_, members in kept]


def _whole(track: list[FlawFinding], path: ScanPath) -> FlawFinding:
    """As in its strongest frame, or for a loss its deepest; but with its greatest height."""
    is_loss = track[0].flaw.kind == "wall_loss"
    sizes = np.array([each.flaw.height_mm if is_loss else each.amplitude for each in track])
    frames = np.array([each.flaw.first_frame for each in track])
    best, main = track[sizes.argmax()].flaw, sizes >= sizes.max() / 2
    length = abs(best.length_mm * math.cos(math.radians(np.nan_to_num(best.angle_deg))))
    if path.step:
        length = float(np.ptp(path.across[frames[main]])) + path.step
    heights = (
        each.flaw.height_mm
        for each, counts in zip(track, main, strict=True)
        if counts and each.flaw.kind == best.kind
    )
    views = dict.fromkeys(
        view for each in [best, *(each.flaw for each in track)] for view in each.views.split()
    )
    flaw = replace(
        best,
        height_mm=max(heights),
        views=" ".join(views),
        first_frame=int(frames.min()),
        last_frame=int(frames.max()),
        scan_length_mm=length,
    )
    rows = [row for each in track for row in each.indications]
    return FlawFinding(flaw, max(each.amplitude for each in track), rows)
