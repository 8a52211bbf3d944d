"""From element positions to a uniform linear array, or the reason why it is none."""

from dataclasses import dataclass

import numpy as np

from keras_bclista.errors import InputError

_POSITION_TOLERANCE = 0.03  # of the pitch, for positions that were rounded
MAX_TILT_DEGREES = 0.5


@dataclass(frozen=True)
class Layout:
    pitch_mm: float | None = None
    element_width_mm: float | None = None
    obstacles: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def linear_layout(centres: np.ndarray, half_axes: list[np.ndarray]) -> Layout:
    """`centres` and each of `half_axes` are (element, xyz) in metres."""
    if not np.isfinite(centres).all():
        raise InputError("the element positions hold NaN or infinite values; export the file again")
    if len(centres) == 1:
        return Layout()
    span = centres[-1] - centres[0]
    pitch = float(np.linalg.norm(span)) / (len(centres) - 1)
    direction = span / max(float(np.linalg.norm(span)), 1e-30)
    offsets = centres - centres[0]
    along = offsets @ direction
    if np.abs(offsets - np.outer(along, direction)).max() > _POSITION_TOLERANCE * pitch:
        return Layout(obstacles=("the elements are not on one line (a 2-D or curved array)",))
    if not pitch or np.abs(along / pitch - np.arange(len(centres))).max() > _POSITION_TOLERANCE:
        return Layout(obstacles=("the elements are unevenly spaced",))

    tilt = np.degrees(np.arcsin(min(abs(direction[2]), 1)))
    width = 2 * max((np.median(np.abs(axis @ direction)) for axis in half_axes), default=0)
    backwards = direction[np.abs(direction).argmax()] < 0
    tilted = f"the array is tilted by {tilt:.1f} degrees"
    mirrored = (
        "the file's elements are in descending order; x in the results grows with the element "
        "number, against the file's own axis"
    )
    return Layout(
        pitch_mm=1e3 * pitch,
        element_width_mm=1e3 * float(width) if 0 < width <= 1.001 * pitch else None,
        obstacles=(tilted,) if tilt > MAX_TILT_DEGREES else (),
        warnings=(mirrored,) if backwards else (),
    )
