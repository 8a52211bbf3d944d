"""Where a sampled curve peaks between its samples."""

from typing import Any

_MIN_CURVATURE = 1e-9  # a level line has its maximum in the middle


def vertex(before: Any, middle: Any, after: Any) -> tuple[Any, Any]:
    """The parabola through three values: its maximum's offset from `middle`, and its height.

    Give it logarithms to fit a Gaussian. It takes numbers, arrays and tensors alike.

    >>> [round(each, 6) for each in vertex(1.0, 4.0, 3.0)]
    [0.25, 4.125]
    """
    slope, curvature = (after - before) / 2, 2 * middle - before - after
    # Where the curve bends upwards, the offset runs far off towards its higher side.
    offset = slope / ((curvature + abs(curvature)) / 2 + _MIN_CURVATURE)
    return offset, middle + slope * offset / 2
