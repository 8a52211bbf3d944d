"""What the solvers are given, and what they return."""

from typing import NamedTuple

from keras_bclista.layers.base import Tensor

DETECTION_RATIO = 3.0  # over the clutter, which passes it in one resolution cell of 8,000
UNEXPLAINED_FRACTION = 0.6  # of the image; where a fit leaves less, it accounts for the echo


class Masks(NamedTuple):
    """(view, z, x) each, of ones and zeros."""

    interior: Tensor  # a wavelength or more above the back wall
    listed: Tensor  # where a peak may be an indication
    solved: Tensor  # a little wider, or echoes from beyond would pile up on its edge
    covered: Tensor  # by the view's beam
    in_part: Tensor  # covered, and between both surfaces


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
