"""What a frame, or a whole scan, comes to."""

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.table import Doubt, Outcome
from keras_bclista.layers.base import Tensor

# These say that a flaw may have been missed, which a listed flaw makes no worse.
_FIRST_AGAINST_CLEAR = int(Doubt.CALIBRATION)


def decide_outcome(num_flaws: Tensor, doubts: Tensor) -> tuple[Tensor, Tensor]:
    """The `Outcome`, and its cause: those of the summed `Doubt`s that make it inconclusive."""
    has_flaws = ops.greater(num_flaws, 0)
    cause = ops.where(has_flaws, doubts % _FIRST_AGAINST_CLEAR, doubts)
    listed = ops.where(has_flaws, np.int32(Outcome.FLAWS), np.int32(Outcome.CLEAR))
    return ops.where(cause > 0, np.int32(Outcome.INCONCLUSIVE), listed), cause
