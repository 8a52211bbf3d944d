"""The first step of the inspection, as a layer for any model."""

from typing import Any, Self

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.errors import InputError
from keras_bclista.imaging.direct import groups
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import require_capture, survey
from keras_bclista.io.capture import Capture
from keras_bclista.io.padding import unmuted_span
from keras_bclista.layers import filters
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import FMC_AXES, require_batch


@keras.saving.register_keras_serializable("keras_bclista")
class Condition(SetupLayer):
    """Takes each A-scan's offset off, mutes the direct waves, and equalises the pulse, as
    `reconstruct` does. The back wall's echo stays. `for_capture` makes one.

    Args:
        setup: With the capture's own pulse.
        muting: (group, time), the weights that the survey found.
        equalise: Take the pulse's tail off, since the presets were trained without one.

    Input:
        (batch, time, receiver, transmitter or firing), raw A-scans.

    Output:
        The same shape and unit, as `output_setup` describes them. Dead pairs are zero.
    """

    def __init__(
        self, setup: Setup, muting: ArrayLike, equalise: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(setup, **kwargs)
        self.muting = np.asarray(muting, np.float32)
        self.equalise = equalise
        rows = groups(setup)
        if self.muting.shape != (rows.max() + 1, setup.sampling.num_samples):
            raise InputError("this muting belongs to another setup; use Condition.for_capture")
        self.weights_by_group = self.add_table("muting", np.pad(self.muting, [(0, 1), (0, 0)]))
        self.groups = self.add_table(
            "groups", np.where(setup.pair_mask, rows, len(self.muting)).ravel()
        )
        if equalise:
            taps = filters.equaliser(setup.pulse, self.output_setup.pulse, setup.sampling.rate)
            self.filter = filters.TimeFilter(taps)

    @classmethod
    def for_capture(cls, capture: Capture, equalise: bool = True, **region: Any) -> Self:
        """Surveys the `capture`. `region` are the arguments of `Capture.setup`."""
        require_capture(capture)
        found = survey(capture, Settings.checked(**region))
        return cls(found.setup, found.muting, equalise)

    @property
    def output_setup(self) -> Setup:
        """The one for the model that follows."""
        return self.setup.replace(pulse=self.setup.pulse.gabor()) if self.equalise else self.setup

    def call(self, fmc: Tensor) -> Tensor:
        require_batch(fmc, "fmc", FMC_AXES, self.setup.fmc_shape)
        shape = self.setup.fmc_shape
        traces = ops.reshape(ops.cast(fmc, "float32"), (-1, shape[0], shape[1] * shape[2]))
        traces = ops.transpose(traces, (0, 2, 1))
        traces -= ops.mean(traces[:, :, unmuted_span(self.muting)], axis=2, keepdims=True)
        traces *= gather(self.weights_by_group, self.groups)
        if self.equalise:
            traces = self.filter(traces)[..., 0]
        return ops.reshape(ops.transpose(traces, (0, 2, 1)), (-1, *shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "muting": self.muting.tolist(), "equalise": self.equalise}
