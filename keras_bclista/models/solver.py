"""What BC-FISTA and BC-LISTA share: the operator, its norm, and the units they work in."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.linalg
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import compiled
from keras_bclista.layers.engines import Engine, Transposes, make_engine
from keras_bclista.layers.engines.arrays import EchoOperator
from keras_bclista.layers.threshold import frame_max
from keras_bclista.models.base import SetupModel
from keras_bclista.physics import rays

# `auto` weighs an engine's building time against its speed over this many frames.
EXPECTED_FRAMES = 100
_LANCZOS_STEPS = 16
_LIPSCHITZ_MARGIN = 1.05

# From captures and their back-projections, of which a solver uses one, to maps.
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> float:
    """Lanczos from a fixed start for a fixed number of steps, so that all engines agree."""
    vector = np.random.RandomState(0).standard_normal(shape)  # NumPy keeps this stream frozen
    basis, images = [vector / np.linalg.norm(vector)], []
    for _ in range(_LANCZOS_STEPS):
        images.append(apply(basis[-1]).astype(float))
        vector = images[-1]
        for previous in basis + basis:  # twice is enough to stay orthogonal
            vector = vector - np.sum(vector * previous) * previous
        if np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(images[-1]):
            break
        basis.append(vector / np.linalg.norm(vector))
    projected = np.array(
        [[np.sum(left * image) for left in basis[: len(images)]] for image in images]
    )
    return float(scipy.linalg.eigvalsh(projected)[-1])


def require_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


class Solver(SetupModel):
    """Turns a capture into a sparse map.

    Solvers work on A D, where the diagonal D evens out directivity, spread and attenuation
    between pixels (D = 1 in the paper's problem), and return the reflectivity itself.
    `lipschitz` bounds the largest eigenvalue of (A D)^T (A D).

    Input: (batch, time, receiver, transmitter), or `{"backprojection": A^T y}`.
    Output: (batch, z, x, channels).
    """

    operator: Engine
    takes_backprojection = True

    def make_operator(self, name: str, transposes: Transposes) -> Engine:
        """Build the engine, and find `gain` (D) and `lipschitz` while it is still exact."""
        operator = make_engine(self.setup, name, transposes)
        gain = 1 / rays.sensitivity(self.setup)[..., None]
        self.lipschitz = _LIPSCHITZ_MARGIN * largest_eigenvalue(
            lambda maps: gain * operator.evaluate(gain * maps), (1, *self.setup.map_shape)
        )
        if not self.lipschitz > 1e-6 * rays.column_energy(self.setup):
            raise InputError("the recording holds no echo from the grid; move the grid into range")
        self.gain = self.add_table("gain", gain)
        return operator

    def backprojection(self, inputs: Tensor, transpose: int = 0) -> Tensor:
        """D g(y) / L: the first gradient step from zero."""
        if isinstance(inputs, Mapping):
            image = self.checked(inputs["backprojection"], "backprojection")
        else:
            image = self.operator.adjoint(self.checked(inputs, "fmc"), transpose)
        return image * (self.gain / self.lipschitz)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        """D g(f(D x)) / L"""
        return self.operator.normal(maps * self.gain, transpose) * (self.gain / self.lipschitz)


def unit_of(image: Tensor) -> Tensor:
    """A size for each frame. Dividing by it keeps float32 safe at any receiver gain."""
    largest = ops.stop_gradient(frame_max(ops.abs(image)))
    return ops.where(largest > 0, largest, 1.0)


def exact_operator(solver: Any) -> EchoOperator:
    """The physics of a solver's setup: its own engine, unless that has learned or is exported."""
    own = isinstance(solver, Solver) and solver.takes_backprojection
    return EchoOperator(
        solver.operator if own else make_engine(solver.setup, "factored", Transposes())
    )


def on_arrays(solver: Any) -> Solve:
    """Compile a solver, so that it reuses back-projections if it can."""
    if not isinstance(solver, Solver):
        return lambda fmc, _: solver(fmc)
    if solver.takes_backprojection:
        from_image = compiled(
            lambda image: solver({"backprojection": image}), solver.setup.map_shape
        )
        return lambda _, image: from_image(image)
    from_capture = compiled(solver, solver.setup.fmc_shape)
    return lambda fmc, _: from_capture(fmc)
