"""The one exception for problems that the user can put right."""

from numbers import Integral


class InputError(ValueError):
    """A file, setting or request that cannot be used. The message gives cause and remedy."""


def require_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)
