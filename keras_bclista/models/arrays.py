"""The operator and the solvers for NumPy callers."""

from collections.abc import Callable

import numpy as np

from keras_bclista.layers.compiled import compiled
from keras_bclista.models.solver import Solver
from keras_bclista.operators import Engine
from keras_bclista.physics import rays

# From captures and their back-projections, of which a solver uses one, to maps.
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]


class EchoOperator:
    """An exact engine, with results in the units of an echo's amplitude.

    A lone reflector has the same value in its `strength`, `image` and `fitted` maps: the
    root-mean-square amplitude of its echoes.
    """

    def __init__(self, engine: Engine) -> None:
        self.setup = engine.setup
        self.backproject = compiled(engine.adjoint, self.setup.fmc_shape)
        self.normal = engine.evaluate
        self.column_energy = rays.column_energy(self.setup)
        self._sensitivity = rays.sensitivity(self.setup)[..., None].astype(np.float32)

    def strength(self, maps: np.ndarray) -> np.ndarray:
        return np.asarray(maps * self._sensitivity)

    def image(self, backprojections: np.ndarray) -> np.ndarray:
        return np.asarray(backprojections / (self._sensitivity * np.float32(self.column_energy)))

    def fitted(self, maps: np.ndarray) -> np.ndarray:
        """The `image` of the capture that `maps` would cause."""
        return self.image(self.normal(maps))


def on_arrays(solver: Solver) -> Solve:
    """Compile a solver, so that it reuses back-projections if it can."""
    setup = solver.setup
    if solver.takes_backprojection:
        from_image = compiled(lambda image: solver({"backprojection": image}), setup.map_shape)
        return lambda _, image: from_image(image)
    from_capture = compiled(solver, setup.fmc_shape)
    return lambda fmc, _: from_capture(fmc)
