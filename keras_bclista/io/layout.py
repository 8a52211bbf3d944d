"""From element positions to a linear array, or the reason why it is none."""

from dataclasses import dataclass, field

import numpy as np

from keras_bclista.errors import InputError

_POSITION_TOLERANCE = 0.03  # of the pitch, for positions that were rounded
LEAST_TILT_DEGREES = 0.5


@dataclass(frozen=True)
class Layout:
    """`direction` is that in which the element number grows, and `spacing` is as in `Capture`."""

    pitch_mm: float | None = None
    element_width_mm: float | None = None
    direction: np.ndarray = field(default_factory=lambda: np.eye(3)[0])
    spacing: np.ndarray | None = None
    obstacles: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def tilt_degrees(self, down: np.ndarray | tuple[float, ...] = (0, 0, 1)) -> float | None:
        """Against a surface with this normal, if it is enough to matter."""
        tilt = -float(np.degrees(np.arcsin(np.clip(self.direction @ down, -1, 1))))
        return tilt if abs(tilt) > LEAST_TILT_DEGREES else None


def linear_layout(centres: np.ndarray, half_axes: list[np.ndarray]) -> Layout:
    """`centres` and each of `half_axes` are (element, xyz) in metres."""
    if not np.isfinite(centres).all():
        raise InputError("the element positions hold NaN or infinite values; export the file again")
    if len(centres) == 1:
        return Layout()
    span = centres[-1] - centres[0]
    pitch = float(np.linalg.norm(span)) / (len(centres) - 1)
    direction = span / max(float(np.linalg.norm(span)), 1e-30)
    offsets = centres - (centres[0] + centres[-1]) / 2
    along = offsets @ direction
    if np.abs(offsets - np.outer(along, direction)).max() > _POSITION_TOLERANCE * pitch:
        return Layout(obstacles=("the elements are not on one line (a 2-D or curved array)",))
    if np.any(np.diff(along) <= 0):
        return Layout(obstacles=("the elements are not numbered in their order along the array",))

    uneven = np.ptp(along / pitch - np.arange(len(centres))) > 2 * _POSITION_TOLERANCE
    width = 2 * max((np.median(np.abs(axis @ direction)) for axis in half_axes), default=0)
    backwards = direction[np.abs(direction[:2]).argmax()] < 0
    mirrored = (
        "the file's elements are in descending order; x in the results grows with the element "
        "number, against the file's own axis"
    )
    return Layout(
        pitch_mm=1e3 * pitch,
        element_width_mm=1e3 * float(width) if 0 < width <= 1.001 * pitch else None,
        direction=direction,
        spacing=along / pitch if uneven else None,
        warnings=(mirrored,) if backwards else (),
    )
