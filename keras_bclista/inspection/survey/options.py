"""What the user asks of a survey, in SI units."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from keras_bclista.errors import InputError
from keras_bclista.io.text import read_text
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.physics.views import complaint

MM = 1e-3
_MAX_SETUP_MIB = 64
Range = tuple[float, float]


@dataclass(frozen=True)
class Options:
    """Whatever is None is chosen from the data."""

    x_range: Range | None = None
    z_range: Range | None = None
    pixel: float | None = None
    thickness: float | None = None
    calibrate: Literal["velocity", "delay"] = "velocity"
    find_wall: bool = True
    autofocus: bool = False
    views: tuple[str, ...] | None = None
    depth_range: Range | None = None
    immersed: bool = False
    part: Part | None = None
    calibration: Setup | None = None

    @classmethod
    def from_mm(
        cls,
        x_range_mm: Range | None = None,
        z_range_mm: Range | None = None,
        pixel_mm: float | None = None,
        thickness_mm: float | None = None,
        calibrate: Literal["velocity", "delay"] = "velocity",
        find_wall: bool = True,
        autofocus: bool = False,
        views: str | Sequence[str] | None = None,
        depth_range_mm: Range | None = None,
        immersed: bool = False,
        part: Part | None = None,
        calibration: Setup | str | os.PathLike[str] | None = None,
    ) -> Self:
        if z_range_mm is not None and depth_range_mm is not None:
            raise InputError("`z_range_mm` and `depth_range_mm` say the same thing; give one")
        if calibrate not in ("velocity", "delay"):
            raise InputError(f"`calibrate` must be velocity or delay, not {calibrate!r}")
        if not isinstance(part, Part | None):
            raise InputError(f"`part` must be a Part, not a {type(part).__name__}")
        return cls(
            _range("x_range_mm", x_range_mm),
            _range("z_range_mm", z_range_mm),
            _length("pixel_mm", pixel_mm),
            _length("thickness_mm", thickness_mm),
            calibrate,
            find_wall,
            autofocus,
            None if views is None else _views(views),
            _range("depth_range_mm", depth_range_mm),
            immersed,
            part,
            _calibration(calibration),
        )


def _calibration(given: Any) -> Setup | None:
    if isinstance(given, str | os.PathLike):
        try:
            return Setup.from_json(read_text(Path(given), _MAX_SETUP_MIB))
        except InputError as error:
            raise InputError(f"the `calibration` {given}: {error}") from None
    if given is not None:
        require_setup(given, "`calibration`")
    return given


def _views(given: str | Sequence[str]) -> tuple[str, ...]:
    text = given if isinstance(given, str) else " ".join(map(str, given))
    names = tuple(text.upper().replace(",", " ").split())
    if wrong := complaint(names, reciprocal=False):
        raise InputError(wrong)
    return names


def _range(name: str, limits: Range | None) -> Range | None:
    if limits is None:
        return None
    if not (len(limits) == 2 and -1e5 < limits[0] < limits[1] < 1e5):
        raise InputError(f"`{name}` needs two finite values in mm, the smaller first; got {limits}")
    return MM * limits[0], MM * limits[1]


def _length(name: str, length: float | None) -> float | None:
    if length is not None and not 1e-3 <= length < 1e4:
        raise InputError(f"`{name}` must be a length in mm above 0.001, not {length}")
    return length and MM * length
