"""What the user asks for, and the record of what was chosen."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from keras_bclista.errors import InputError


@dataclass(frozen=True)
class Options:
    """What the user asks for. Whatever is None is chosen from the data."""

    x_range_mm: tuple[float, float] | None = None
    z_range_mm: tuple[float, float] | None = None
    pixel_mm: float | None = None
    thickness_mm: float | None = None
    calibrate: Literal["velocity", "delay"] = "velocity"
    find_wall: bool = True

    def __post_init__(self) -> None:
        for name, limits in [("--x-range", self.x_range_mm), ("--z-range", self.z_range_mm)]:
            if limits is not None and not (len(limits) == 2 and -1e5 < limits[0] < limits[1] < 1e5):
                raise InputError(
                    f"{name} needs two finite values in mm, the smaller first; got {limits}"
                )
        for name, length in [("--pixel-mm", self.pixel_mm), ("--thickness-mm", self.thickness_mm)]:
            if length is not None and not 1e-3 <= length < 1e4:
                raise InputError(f"{name} must be a length in mm above 0.001, not {length}")
        if self.calibrate not in ("velocity", "delay"):
            raise InputError(f"--calibrate must be velocity or delay, not {self.calibrate!r}")


@dataclass
class Notes:
    """Every setting with its origin, and what the user should be told."""

    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def record(self, name: str, value: Any, source: str) -> None:
        plain = value if isinstance(value, str) else np.round(value, 6).tolist()
        self.settings[name] = {"value": plain, "source": source}
