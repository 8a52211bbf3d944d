"""Joins each flaw's findings from frame to frame."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy import optimize

from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.inspection.scan.findings import FlawFinding
from keras_bclista.inspection.scan.path import ScanPath, Stations
from keras_bclista.inspection.scan.record import FrameRecord
from keras_bclista.inspection.scan.rows import Flaw, Indication

_SAME_PLACE_WAVELENGTHS = 1.0  # a flaw's image moves less from frame to frame
_MAX_MISSED_STATIONS = 2  # a rough flaw fades here and there along its length


def without_chance_peaks(
    found: list[FlawFinding], num_frames: int
) -> tuple[list[FlawFinding], list[Indication]]:
    """The joined flaws, and the peaks that are held back after all.

    Among many frames, noise passes one frame's threshold now and then, but not twice in one place.
    A flaw of a single frame must pass the level that is as rare in the whole scan.
    """
    least = math.sqrt(MIN_SIGNIFICANCE**2 + math.log(num_frames))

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
    found: list[FlawFinding], path: ScanPath, inspected: list[int], wavelength_mm: float
) -> list[FlawFinding]:
    """One finding for each flaw, with x from the first frame's probe.

    The order in which the frames were taken does not matter, only where.
    """
    by_frame: dict[int, list[FlawFinding]] = {}
    for each in found:
        frame = each.flaw.first_frame
        moved = replace(each.flaw, x_mm=each.flaw.x_mm + float(path.along[frame]))
        by_frame.setdefault(frame, []).append(replace(each, flaw=moved))

    stations = path.stations
    reach = _SAME_PLACE_WAVELENGTHS * wavelength_mm
    looked_at = np.cumsum(np.isin(range(len(stations.stretch)), stations.of_frame[inspected]))

    def are_linked(earlier: int, later: int) -> bool:
        """Whether one flaw may show at these two stations and at none between."""
        is_near = looked_at[later] - looked_at[earlier] - 1 <= _MAX_MISSED_STATIONS
        return bool(
            later <= earlier or (is_near and stations.stretch[earlier] == stations.stretch[later])
        )

    tracks: list[list[FlawFinding]] = []
    for frame in sorted(by_frame, key=lambda frame: (stations.of_frame[frame], frame)):
        findings = by_frame[frame]
        here = stations.of_frame[frame]

        def is_recent(flaw: Flaw, here: int = here) -> bool:
            return are_linked(stations.of_frame[flaw.first_frame], here)

        near = []
        apart = np.empty((len(findings), 0))
        for track in tracks:
            latest_first = (each.flaw for each in reversed(track))
            if recent := list(takewhile(is_recent, latest_first)):
                gaps = [min(_apart(member, each.flaw) for member in recent) for each in findings]
                near.append(track)
                apart = np.column_stack([apart, gaps])
        pairs = zip(*optimize.linear_sum_assignment(np.minimum(apart, reach)), strict=True)
        owners = {row: near[column] for row, column in pairs if apart[row, column] < reach}
        for row, each in enumerate(findings):
            if row in owners:
                owners[row].append(each)
            else:
                tracks.append([each])
    return [
        _whole(track, path) for track in _without_fragments(tracks, stations, are_linked, reach)
    ]


def without_fading_ends(
    records: list[FrameRecord], found: list[FlawFinding], path: ScanPath, wavelength_mm: float
) -> list[FrameRecord]:
    """Less those `unexplained` echoes that continue one of the joined flaws.

    As the probe leaves a flaw, its echo stays in the image for longer than the detector lists it.
    Only an echo below the flaw's 6 dB drop goes, so that none could have changed its length.
    """
    station = path.stations.of_frame
    stretch = path.stations.stretch
    left = {record.frame: list(record.unexplained) for record in records if record.unexplained}
    for each in found:
        flaw = each.flaw
        rows = each.indications
        if flaw.kind == "wall_loss":  # an echo above a loss is no part of it
            continue
        shown = station[[flaw.first_frame, flaw.last_frame, *(row.frame for row in rows)]]
        first = shown.min()
        last = shown.max()
        for frame in sorted(left, key=lambda frame: abs(station[frame] - shown[0])):
            here = station[frame]
            if (
                max(first - here, here - last) - 1 > _MAX_MISSED_STATIONS
                or stretch[here] != stretch[first]
            ):
                continue
            for echo in list(left[frame]):
                distance = _distance(flaw, complex(echo["x_mm"] + path.along[frame], echo["z_mm"]))
                is_faint = echo["amplitude"] < each.amplitude / 2
                if is_faint and distance < _SAME_PLACE_WAVELENGTHS * wavelength_mm:
                    left[frame].remove(echo)
                    first = min(first, here)
                    last = max(last, here)
    return [replace(record, unexplained=left.get(record.frame, [])) for record in records]


def _apart(first: Flaw, second: Flaw) -> float:
    """How far one's position lies from the other's extent, whichever is less."""
    if (first.kind == "wall_loss") != (second.kind == "wall_loss"):
        return math.inf
    return min(
        _distance(flaw, complex(other.x_mm, other.z_mm))
        for flaw, other in [(first, second), (second, first)]
    )


def _distance(flaw: Flaw, place_mm: complex) -> float:
    """From the flaw's extent to x + 1j z."""
    offset = place_mm - complex(flaw.x_mm, flaw.z_mm)
    if flaw.kind == "point":
        return abs(offset)
    if flaw.kind == "wall_loss":  # its depth changes from frame to frame
        return max(abs(offset.real) - flaw.length_mm / 2, 0)
    offset /= np.exp(1j * math.radians(flaw.angle_deg))
    return math.hypot(max(abs(offset.real) - flaw.length_mm / 2, 0), offset.imag)


def _without_fragments(
    tracks: list[list[FlawFinding]],
    stations: Stations,
    are_linked: Callable[[int, int], bool],
    reach: float,
) -> list[list[FlawFinding]]:
    """Where a face or a loss fades, it can break into parts, which belong to it all the same."""
    kept: list[tuple[Flaw, np.ndarray, list[FlawFinding]]] = []
    for track in sorted(tracks, key=lambda track: -max(each.amplitude for each in track)):
        best = max(track, key=lambda each: each.amplitude).flaw
        across = stations.of_frame[[each.flaw.first_frame for each in track]]
        for shape, span, members in kept:
            touches = are_linked(span.max(), across.min()) and are_linked(across.max(), span.min())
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
    best = track[sizes.argmax()].flaw
    main = sizes >= sizes.max() / 2
    length = abs(best.length_mm * math.cos(math.radians(np.nan_to_num(best.angle_deg))))
    shown = path.stations.of_frame[frames[main]]
    start = path.stations.starts_mm[shown.min()]
    end = path.stations.ends_mm[shown.max()]
    if not path.is_in_plane:
        length = round(float(end - start), 6)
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
        probability=max(each.flaw.probability for each in track),
        views=" ".join(views),
        first_frame=int(frames.min()),
        last_frame=int(frames.max()),
        scan_length_mm=length,
        scan_mm=path.scan_mm(best.x_mm, (start + end) / 2),
    )
    rows = [row for each in track for row in each.indications]
    return FlawFinding(flaw, max(each.amplitude for each in track), rows)
