"""Joins the echoes along a crack's face or round a hole into one reflector, and sizes it."""

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.findings.focusing import Patch, best_fit
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame

_OF_THE_IMAGE, _OF_THE_MAP = 0.45, 0.15
_MOST_FITTED_WAVELENGTHS = 10
_CLEAR_ENOUGH_TO_SIZE = 12
_WORTH_A_FIT = 0.5
_AHEAD_BY = 1.03  # in a tie, two flaws stay two
_WIDEST_HOLE_SPOTS = 4
_UNRESOLVED = 1.5  # spots
_DEEPEST_DIP = 0.6


def features_at(frame: Frame, seed: Echo, others: list[Echo]) -> list[Feature]:
    """What best explains `seed` and its like in the same blob: a line, one hole, or points."""
    blob, wavelength = _blob(frame, seed), frame.setup.wavelength
    ends = _principal_axis(frame, blob)
    peers = [seed] + [
        echo
        for echo in others
        if blob[frame.pixel(echo.position)] and echo.amplitude > seed.amplitude / 4
    ]
    length, as_points = abs(ends[1] - ends[0]), [Feature.point(echo) for echo in peers]
    is_clear = np.linalg.norm([echo.significance for echo in peers]) > _CLEAR_ENOUGH_TO_SIZE
    if length < max(wavelength, 0.8 * frame.spot(seed.position)) or not is_clear:
        return as_points[:1]

    if length > _MOST_FITTED_WAVELENGTHS * wavelength and not _is_thin(frame, blob, ends):
        return as_points
    if length < _MOST_FITTED_WAVELENGTHS * wavelength:
        patch, places = Patch(frame.image, frame.setup, ends), np.array([e.position for e in peers])
        if patch.explained_by_line(ends) < _WORTH_A_FIT * _explained_as_they_lie(
            patch, ends, places
        ):
            return as_points
        ends, by_line = best_fit(patch.explained_by_line, ends, wavelength)
        by_points = _explained_by_points(patch, ends, places)
        if frame.setup.is_angled and abs(ends[1] - ends[0]) < _UNRESOLVED * frame.spot(
            seed.position
        ):
            # So close, two pores and a face look alike, and in a weld the face is the worse flaw.
            by_points = abs(patch.summit(ends.mean())[1]) ** 2
        is_from_above = not frame.setup.is_angled
        if (
            is_from_above
            and len(peers) > 1
            and length < _WIDEST_HOLE_SPOTS * frame.spot(seed.position)
        ):
            (top, _), by_hole = best_fit(patch.explained_by_hole, _hole_at(ends), wavelength)
            if by_hole > _AHEAD_BY * max(by_line, by_points):
                return [Feature("point", top, top, seed.amplitude, peers)]
        if by_line < _AHEAD_BY * by_points or abs(ends[1] - ends[0]) < wavelength:
            return as_points
    line = Feature("planar", ends[0], ends[1], seed.amplitude, [])
    line.echoes.extend(
        echo
        for echo in [seed, *others]
        if abs(echo.position - line.nearest_to(echo.position)) < wavelength / 2
    )
    return [line] if seed in line.echoes else as_points[:1]


def _is_thin(frame: Frame, blob: np.ndarray, ends: np.ndarray) -> bool:
    """Whether the blob keeps to one line. In a crowd, unrelated echoes hang together too."""
    grid, (rows, columns) = frame.setup.grid, np.nonzero(blob)
    offsets = (grid.x[columns] + 1j * grid.z[rows] - ends[0]) / np.exp(1j * np.angle(np.diff(ends)))
    return bool(np.std(offsets.imag) < 0.7 * frame.setup.wavelength)


def _hole_at(ends: np.ndarray) -> np.ndarray:
    """The top and the centre of a hole whose bright cap would span these ends."""
    return np.asarray(ends.mean() + np.array([0, 0.7j]) * abs(ends[1] - ends[0]))


def _blob(frame: Frame, seed: Echo) -> np.ndarray:
    """The pixels that hang together with the seed's, in the image or in the sparse map."""
    row, column = frame.pixel(seed.position)
    around = slice(max(row - 1, 0), row + 2), slice(max(column - 1, 0), column + 2)
    size = np.abs(frame.image)
    bright = size >= _OF_THE_IMAGE * size[around].max()
    bright |= frame.strength > _OF_THE_MAP * max(frame.strength[around].max(), seed.amplitude / 8)
    bright[row, column] = True
    labels = ndimage.label(bright, np.ones((3, 3)))[0]
    return np.asarray(labels == labels[row, column])


def _principal_axis(frame: Frame, blob: np.ndarray) -> np.ndarray:
    """The ends of the line that spans the sparse map's weight in the blob."""
    rows, columns = np.nonzero(blob & (frame.strength > 0))
    if len(rows) < 2:
        return np.zeros(2, complex)
    grid, weights = frame.setup.grid, frame.strength[rows, columns]
    points = grid.x[columns] + 1j * grid.z[rows]
    middle = np.average(points, weights=weights)
    direction = np.exp(0.5j * np.angle(np.sum(weights * (points - middle) ** 2)))
    along = ((points - middle) / direction).real
    ends = np.quantile(along, [0.05, 0.95], weights=weights, method="inverted_cdf") / 0.9
    return np.asarray(middle + ends * direction)


def _explained_by_points(patch: Patch, ends: np.ndarray, places: np.ndarray) -> float:
    if len(places) > 2:
        return _explained_as_they_lie(patch, ends, places)
    pair = places if len(places) == 2 else ends.mean() + 0.55 * (ends - ends.mean())
    return best_fit(patch.explained_by_points, pair, patch.setup.wavelength)[1]


def _explained_as_they_lie(patch: Patch, ends: np.ndarray, places: np.ndarray) -> float:
    if len(places) < 3:
        return patch.explained_by_points(places)
    # A real crack is not even, so three or more echoes in an unbroken row are no rival to it.
    offsets = (places - ends[0]) / np.exp(1j * np.angle(ends[1] - ends[0]))
    row = places[np.argsort(offsets.real)]
    ridge = np.abs(patch.at(np.linspace(row[:-1], row[1:], 9)))
    unbroken = np.all(ridge.min(axis=0) > _DEEPEST_DIP * ridge[[0, -1]].min(axis=0))
    straight = np.abs(offsets.imag).max() < patch.setup.wavelength / 3
    return 0.0 if unbroken and straight else patch.explained_by_points(places)
