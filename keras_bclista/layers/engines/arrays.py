"""An exact engine for NumPy callers, with results in the units of an echo's amplitude."""

import numpy as np

from keras_bclista.imaging.peaks import noise_floor
from keras_bclista.layers.compiled import compiled
from keras_bclista.layers.engines.base import Engine
from keras_bclista.physics import rays


class EchoOperator:
    """A lone reflector has the same value in its `strength`, `image` and `fitted` maps: the
    root-mean-square amplitude of its echoes."""

    def __init__(self, engine: Engine) -> None:
        self.setup = engine.setup
        self.backproject = compiled(engine.adjoint, self.setup.fmc_shape)
        self.column_energy = rays.column_energy(self.setup)
        self._engine = engine
        self._sensitivity = rays.sensitivity(self.setup)[..., None].astype(np.float32)

    def strength(self, maps: np.ndarray) -> np.ndarray:
        return np.asarray(maps * self._sensitivity)

    def image(self, backprojections: np.ndarray) -> np.ndarray:
        return np.asarray(backprojections / (self._sensitivity * np.float32(self.column_energy)))

    def fitted(self, maps: np.ndarray) -> np.ndarray:
        """The `image` of the capture that `maps` would cause."""
        return self.image(self._engine.evaluate(maps))

    def noise_floors(self, backprojections: np.ndarray, maps: np.ndarray) -> np.ndarray:
        return noise_floor(self.image(backprojections), maps, self.fitted)
