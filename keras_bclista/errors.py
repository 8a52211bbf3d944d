"""The one exception for problems that the user can put right."""

import re
from numbers import Integral

_IRREGULAR_FLAGS = {
    "x_range_mm": "--x-range",
    "z_range_mm": "--z-range",
    "depth_range_mm": "--depth-range",
    "find_wall=False": "--no-wall",
}


class InputError(ValueError):
    """A file, setting or request that cannot be used. The message gives cause and remedy."""


class Notice(UserWarning):
    """Something that the user should hear of while the work goes on."""


def with_flags(message: str) -> str:
    """Messages name Python `arguments`; this names the command line's flags instead."""

    def flag(match: re.Match[str]) -> str:
        return _IRREGULAR_FLAGS.get(match[1]) or "--" + match[1].replace("_", "-")

    return re.sub(r"`([a-z_]+(?:=False)?)`", flag, message)


def require_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)
