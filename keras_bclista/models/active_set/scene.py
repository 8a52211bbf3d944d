"""What the solvers are given, and what they return."""

from typing import NamedTuple

from keras_bclista.inspection.frame.region import Masks
from keras_bclista.layers.base import Tensor

DETECTION_RATIO = 3.0  # over the clutter, which passes it in one resolution cell of 8,000
UNEXPLAINED_FRACTION = 0.6  # of the image; where a fit leaves less, it accounts for the echo


class Scene(NamedTuple):
    """One frame's back-projection. Images are (view, z, x), in units of an echo's rms amplitude."""

    iq: Tensor  # (view, z, x, 2)
    magnitude: Tensor
    clutter: Tensor  # before any fit, so side lobes count
    masks: Masks
    floor: Tensor  # (1,): nothing weaker will be listed


class Fit(NamedTuple):
    """In the units of the `Scene`."""

    maps: Tensor  # (view, z, x, channels), the sparse map
    residual: Tensor  # (view, z, x), the magnitude of what it leaves of the image
