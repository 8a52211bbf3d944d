"""Checks of captures and maps, whether they are arrays or tensors."""

from collections.abc import Sequence
from typing import Any

from keras_bclista.errors import InputError

FMC_AXES = "time, receiver, transmitter"
MAP_AXES = "z, x, channels"


def require_real(values: Any, name: str) -> None:
    """A cast would drop the imaginary part."""
    if "complex" in str(getattr(values, "dtype", "")):
        raise InputError(
            f"{name} must be real; give A-scans as they were before demodulation, and a complex "
            "map as np.stack([map.real, map.imag], axis=-1)"
        )


def require_shape(values: Any, name: str, axes: str, shape: Sequence[int | None]) -> None:
    """Of real values. An axis that is None here, or in a graph, may have any length."""
    if not hasattr(values, "shape"):
        raise InputError(f"{name} must be an array or a tensor, not a {type(values).__name__}")
    require_real(values, name)
    given = tuple(values.shape)
    pairs = zip(given, shape, strict=False)
    if len(given) != len(shape) or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        lacks_batch = axes.startswith("batch") and len(given) == len(shape) - 1
        hint = f"; for one frame, pass {name}[None]" if lacks_batch else ""
        raise InputError(f"{name} must be shaped ({axes}) = ({wanted}), not {given}{hint}")


def require_batch(values: Any, name: str, axes: str, shape: Sequence[int | None]) -> None:
    """`axes` and `shape` are those of one frame."""
    require_shape(values, name, f"batch, {axes}", (None, *shape))
    if values.shape[0] == 0:
        raise InputError(f"{name} is an empty batch; give at least one frame")
