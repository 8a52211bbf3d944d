"""What the user asks of an inspection. Each field is an argument of `reconstruct`, and a flag."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from keras_bclista.errors import InputError
from keras_bclista.io.text import read_text
from keras_bclista.physics.views import complaint

if TYPE_CHECKING:  # these load slowly, and the flags' help must not wait for them
    from keras_bclista.physics.outline import Part
    from keras_bclista.physics.setup import Setup

MM = 1e-3
_MAX_SETUP_MIB = 64
_PAIR = {"type": float, "nargs": 2, "metavar": "MM"}
_ON = {"action": "store_true"}
Range = tuple[float, float]


def _flag(name: str, text: str, **arguments: Any) -> dict[str, Any]:
    return {"flag": name, "help": text, **arguments}


@dataclass(frozen=True)
class Settings:
    """Whatever is None is chosen from the data. The properties give the lengths in m."""

    x_range_mm: Range | None = field(
        default=None, metadata=_flag("--x-range", "from the array's centre", **_PAIR)
    )
    z_range_mm: Range | None = field(
        default=None, metadata=_flag("--z-range", "depth below the array's face", **_PAIR)
    )
    depth_range_mm: Range | None = field(
        default=None, metadata=_flag("--depth-range", "depth in the part", **_PAIR)
    )
    thickness_range_mm: Range | None = field(
        default=None,
        metadata=_flag("--thickness-range-mm", "of walls that count as sound", **_PAIR),
    )
    pixel_mm: float | None = field(
        default=None,
        metadata=_flag("--pixel-mm", "default: a quarter wavelength", type=float, metavar="X"),
    )
    views: tuple[str, ...] | None = field(
        default=None,
        metadata=_flag(
            "--views", "wave paths, such as T-T TT-T TT-TT or L-L", nargs="+", metavar="VIEW"
        ),
    )
    immersed: bool = field(
        default=False,
        metadata=_flag(
            "--immersed", "find the surface's height, tilt and shape from its echo", **_ON
        ),
    )
    autofocus: bool = field(
        default=False,
        metadata=_flag("--autofocus", "calibrate on what focuses the echoes best", **_ON),
    )
    calibrate: Literal["velocity", "delay"] = field(
        default="velocity",
        metadata=_flag(
            "--calibrate",
            "what the thickness or the focus corrects (default: velocity)",
            choices=("velocity", "delay"),
        ),
    )
    calibration: "Setup | None" = field(
        default=None,
        metadata=_flag(
            "--calibration", "the physics that bclista calibrate fitted", type=Path, metavar="FILE"
        ),
    )
    find_wall: bool = field(
        default=True,
        metadata=_flag("--no-wall", "do not look for a back wall", action="store_false"),
    )
    thickness_mm: float | None = None  # its flag is one of the capture's
    part: "Part | None" = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From a function's or a command's arguments, which hold others too."""
        return cls.checked(**{each.name: arguments.get(each.name) for each in fields(cls)})

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """From what a user wrote: views may be text, and the calibration a path."""
        from keras_bclista.physics.outline import Part

        if given.get("views") is not None:
            given["views"] = _views(given["views"])
        if given.get("calibration") is not None:
            given["calibration"] = _calibration(given["calibration"])
        settings = cls(**given)
        if settings.z_range_mm is not None and settings.depth_range_mm is not None:
            raise InputError("`z_range_mm` and `depth_range_mm` say the same thing; give one")
        if settings.calibrate not in ("velocity", "delay"):
            raise InputError(f"`calibrate` must be velocity or delay, not {settings.calibrate!r}")
        if not isinstance(settings.part, Part | None):
            raise InputError(f"`part` must be a Part, not a {type(settings.part).__name__}")
        for name, value in given.items():
            if value is not None and name.endswith("_mm"):
                (_require_range if name.endswith("_range_mm") else _require_length)(name, value)
        if settings.thickness_range_mm is not None:
            _require_length("thickness_range_mm", settings.thickness_range_mm[0])
            if not settings.find_wall:
                raise InputError("`thickness_range_mm` needs the wall; leave out `find_wall=False`")
        return settings

    @property
    def x_range(self) -> Range | None:
        return _in_m(self.x_range_mm)

    @property
    def z_range(self) -> Range | None:
        return _in_m(self.z_range_mm)

    @property
    def depth_range(self) -> Range | None:
        return _in_m(self.depth_range_mm)

    @property
    def thickness_range(self) -> Range | None:
        return _in_m(self.thickness_range_mm)

    @property
    def pixel(self) -> float | None:
        return self.pixel_mm and MM * self.pixel_mm

    @property
    def thickness(self) -> float | None:
        return self.thickness_mm and MM * self.thickness_mm


def _in_m(limits: Range | None) -> Range | None:
    return None if limits is None else (MM * limits[0], MM * limits[1])


def _calibration(given: Any) -> "Setup":
    from keras_bclista.physics.setup import Setup, require_setup

    if not isinstance(given, str | os.PathLike):
        require_setup(given, "`calibration`")
        return given
    try:
        return Setup.from_json(read_text(Path(given), _MAX_SETUP_MIB))
    except InputError as error:
        raise InputError(f"the `calibration` {given}: {error}") from None


def _views(given: str | Sequence[str]) -> tuple[str, ...]:
    text = given if isinstance(given, str) else " ".join(map(str, given))
    names = tuple(text.upper().replace(",", " ").split())
    if wrong := complaint(names, reciprocal=False):
        raise InputError(wrong)
    return names


def _require_range(name: str, limits: Range) -> None:
    if not (len(limits) == 2 and -1e5 < limits[0] < limits[1] < 1e5):
        raise InputError(f"`{name}` needs two finite values in mm, the smaller first; got {limits}")


def _require_length(name: str, length: float) -> None:
    if not 1e-3 <= length < 1e4:
        raise InputError(f"`{name}` must be a length in mm above 0.001, not {length}")
