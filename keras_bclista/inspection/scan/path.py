"""Where the probe was in each frame, however it was driven there."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

_MAX_WOBBLE_MM = 0.5  # a probe that is guided along x strays less than this from frame to frame
_BEAM_WIDTH_MM = 3.0  # across the array's plane, at the least: a shorter hop skips no metal
_MAX_HOP_STEPS = 3.5  # as long a stretch as two missing frames leave
_PAUSE_FRACTION = 0.1  # of a brisk move; in a shorter one the probe stands still


@dataclass(frozen=True)
class Stations:
    """The distinct places across the array's plane, in rising order.

    A raster passes each several times, and a scan that stays in the plane has only one.
    """

    of_frame: np.ndarray  # (frame,): its station
    starts_mm: np.ndarray  # (station,): the stretch of the part that each stands for
    ends_mm: np.ndarray
    stretch: np.ndarray  # (station,): it rises by one at each hop over unscanned metal


@dataclass(frozen=True)
class ScanPath:
    """Each frame's place in mm from the file's first: `along` the results' x, and `across` it.

    `file_axes` turn either into the file's own coordinate: a start in mm, and a sign.
    """

    along: np.ndarray
    across: np.ndarray
    file_axes: tuple[tuple[float, float], ...] = ((0, 1), (0, 1))

    @classmethod
    def of_positions(cls, positions: np.ndarray, heading: tuple[float, float, float]) -> Self:
        moved = 1e3 * (positions - positions[0])
        direction = np.array(heading) / np.linalg.norm(heading)
        along = moved @ direction
        aside = moved - np.outer(along, direction)
        furthest = aside[np.linalg.norm(aside, axis=1).argmax()]
        sideways = furthest / (np.linalg.norm(furthest) + 1e-30)
        signs = [(way, np.sign(way[np.abs(way).argmax()])) for way in (direction, sideways)]
        file_axes = tuple((1e3 * sign * positions[0] @ way, sign) for way, sign in signs)
        return cls(along.round(6), (aside @ sideways).round(6), file_axes)

    @classmethod
    def of_steps(cls, num_frames: int, step_mm: float, along: bool) -> Self:
        travel = step_mm * np.arange(num_frames)
        return cls(travel * along, travel * (not along))

    @property
    def is_in_plane(self) -> bool:
        """Whether the probe moves only along x."""
        return len(self.stations.stretch) == 1

    def scan_mm(self, along: float, across: float) -> float:
        """A place's coordinate along the scan, as the file's positions count it."""
        (start, sign), moved = (
            (self.file_axes[0], along) if self.is_in_plane else (self.file_axes[1], across)
        )
        return round(float(start + sign * moved), 6)

    def _steps(self) -> np.ndarray:
        """The moves across the array's plane that are neither wobble nor a pause, in mm."""
        across, along = np.abs(np.diff(self.across)), np.abs(np.diff(self.along))
        if np.ptp(self.across) < _PAUSE_FRACTION * _MAX_WOBBLE_MM:
            return across[:0]
        brisk = np.quantile(np.hypot(across, along)[across + along > 0], 0.9, method="lower")
        is_step = (across > np.maximum(along, _PAUSE_FRACTION * brisk)) | (across > _MAX_WOBBLE_MM)
        is_slanted = not is_step.any() and np.ptp(self.across) > _BEAM_WIDTH_MM
        return np.asarray(across[across > 0 if is_slanted else is_step])

    @functools.cached_property
    def stations(self) -> Stations:
        steps = self._steps()
        fine, usual = np.quantile(steps, [0.25, 0.5], method="lower") if len(steps) else (np.inf, 0)
        of_frame, station, start = np.zeros(len(self.across), int), 0, self.across.min()
        for frame in np.argsort(self.across):
            if self.across[frame] - start > fine / 2:
                station, start = station + 1, self.across[frame]
            of_frame[frame] = station
        places = np.bincount(of_frame, self.across) / np.bincount(of_frame)
        is_hop = np.diff(places) > max(_MAX_HOP_STEPS * usual, _BEAM_WIDTH_MM)
        reach = np.pad(np.where(is_hop, usual, np.diff(places)), 1, constant_values=usual) / 2
        return Stations(of_frame, places - reach[:-1], places + reach[1:], np.cumsum([0, *is_hop]))
