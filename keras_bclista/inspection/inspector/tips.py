"""The one rule beside the detector: two weak echoes in opposite phase are a steep crack's tips.

The corpus holds too few such cracks, and from one training to the next the detector joins their
tips or does not.
"""

import math

from keras import ops

from keras_bclista.inspection.inspector.features.candidates import Candidates, Features
from keras_bclista.layers.base import Tensor

_MAX_OF_THE_WALL = 0.3  # diffraction is weak whatever the crack's size
_MAX_UNEQUAL = 2.5  # in amplitude
_HEIGHTS_WAVELENGTHS = (1, 8)
_VOUCHING = 3.0  # so much likelier is an echo where the other tip has predicted to look
_MIN_PHASE_STEP = math.radians(110)  # two holes echo in the same phase


def with_tips(
    predicted: Features, at: Candidates, of_pairs: Features, wall: Tensor, wavelength: float
) -> Features:
    """`predicted`, with `link` as a probability. `wall` is the back wall's amplitude, or 0."""
    aside, height = (ops.abs(each[:, None] - each) / wavelength for each in (at.x, at.z))
    is_steep = (height > ops.maximum(aside, _HEIGHTS_WAVELENGTHS[0])) & (
        height < _HEIGHTS_WAVELENGTHS[1]
    )
    are_weak = ops.maximum(at.amplitude[:, None], at.amplitude) < _MAX_OF_THE_WALL * wall
    are_alike = ops.abs(of_pairs["level"]) < math.log10(_MAX_UNEQUAL)
    are_opposite = of_pairs["phase_cosine"] < math.cos(_MIN_PHASE_STEP)
    are_tips = ops.cast(is_steep & are_weak & are_alike & are_opposite, "float32")
    own, link = predicted["probability"], ops.maximum(ops.sigmoid(predicted["link"]), are_tips)
    vouched = ops.minimum(ops.max(are_tips * own, axis=1), _VOUCHING * own)
    return {**predicted, "link": link, "probability": ops.maximum(own, vouched)}
