"""What BC-FISTA and BC-LISTA share: the operator, its norm, and the units they work in."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.physics_weights import is_physics
from keras_bclista.layers.threshold import frame_max
from keras_bclista.models.lanczos import LANCZOS_STEPS, largest_eigenvalues, largest_in_graph
from keras_bclista.models.operator_model import MASKS, OperatorModel
from keras_bclista.operators import NO_ENGINE, Engine, Transposes, make_engine
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

# `auto` weighs an engine's building time against its speed over this many frames.
EXPECTED_FRAMES = 100
_LIPSCHITZ_MARGIN = 1.05
_LOBE_FREE_WAVELENGTHS = 0.8
_FEW_LANCZOS_STEPS = 5  # for a masked frame, where more would cost more than a network's layers
_USUAL_MARGIN_OF_FEW_STEPS = 1.25


class Problem(NamedTuple):
    """What an iteration needs of one batch. With a mask, the last three are each frame's own."""

    image: Tensor  # D g(y) / L: the first gradient step from zero
    image_by: Callable[[int], Tensor]  # the same, by another of the transposes
    normal: Callable[..., Tensor]  # D g(f(D x)) / L
    gain: Tensor  # D
    lipschitz: Tensor
    overlap: Tensor


class Solver(OperatorModel):
    """Turns a capture into a sparse map.

    Solvers work on A D, where the diagonal D evens out directivity, spread and attenuation
    between pixels (D = 1 in the paper's problem), and return the reflectivity itself.
    `lipschitz` bounds the largest eigenvalue of (A D)^T (A D).

    Input: (batch, time, receiver, transmitter), a dict of that `fmc` and its masks, or
    `{"backprojection": A^T y}`.
    Output: (batch, z, x, channels).
    """

    weighted = True
    takes_backprojection = True
    needs_exact_norm = True
    num_steps: int
    trained_range: dict[str, Any] | None = None  # of the preset that it came from

    @property
    def column_norms(self) -> np.ndarray:
        """(z, x): the norm of each pixel's column of A, over that of an undamped echo in every
        pair. It is 1 in the paper's problem, and takes no notice of the recording's ends."""
        return rays.sensitivity(self.setup)

    def _make_operator(self, name: str, transposes: Transposes) -> Engine:
        """Build the engine, and find `gain` (D) and `lipschitz` while it is still exact."""
        operator = make_engine(self.setup, name, transposes, learn=self.learn)
        norms = self.column_norms[..., None]
        gain = 1 / norms if self.weighted else np.ones_like(norms)
        is_rough = name == "coarse" and not (
            self.needs_exact_norm or _has_grating_lobes(self.setup)
        )
        if is_rough or name == NO_ENGINE:
            self.lipschitz = _typical_overlap(self.setup) * rays.column_energy(self.setup)
            self._lanczos_margin = _USUAL_MARGIN_OF_FEW_STEPS
        else:
            estimates = largest_eigenvalues(
                lambda maps: gain * operator.evaluate(gain * maps), (1, *self.setup.map_shape)
            )
            self.lipschitz = _LIPSCHITZ_MARGIN * estimates[-1]
            self._lanczos_margin = self.lipschitz / (estimates[self._num_lanczos_steps - 1] or 1)
        self.overlap = self.lipschitz / rays.column_energy(self.setup)
        if not self.lipschitz > 1e-6 * rays.column_energy(self.setup) * np.max(gain * norms) ** 2:
            raise InputError("the recording holds no echo from the grid; move the grid into range")
        self.gain = self.add_table("gain", gain)
        return operator

    def rebuilt(self, **changes: Any) -> Self:
        """A model with some arguments changed, and this one's values outside the operator."""
        copy = super().rebuilt(**changes)
        copy.trained_range = self.trained_range
        if self.built and not copy.built:
            copy.build_from_config(self.get_build_config())
        for target, source in zip(*map(_outside_operator, (copy, self)), strict=True):
            target.assign(source)
        return copy

    def on_image(
        self,
        image: Tensor,
        normal: Callable[[Tensor], Tensor],
        overlap: Tensor,
        support: Tensor = None,
    ) -> Tensor:
        """The bare iteration within `support`, for unit columns; `overlap` is their norm, L."""
        raise NotImplementedError

    def problem(self, inputs: Tensor, training: bool | None = False) -> Problem:
        if isinstance(inputs, Mapping) and inputs.keys() == {"backprojection"}:
            if not self.takes_backprojection:
                raise InputError(
                    "a model that learns its operator needs captures, not back-projections"
                )
            values, operator = (
                self._checked(inputs["backprojection"], "backprojection"),
                self.operator,
            )
            image = values
        else:
            values, operator = self._values(inputs), self.operator_for(inputs, training)
            image = operator.adjoint(values)
        gain, lipschitz, overlap = self.gain, self.lipschitz, self.overlap
        if self.learn or (isinstance(inputs, Mapping) and inputs.keys() & {*MASKS}):
            gain, lipschitz, overlap = self._norms(operator, image)
        return Problem(
            image * (gain / lipschitz),
            lambda transpose: operator.adjoint(values, transpose) * (gain / lipschitz),
            lambda maps, transpose=0: operator.normal(maps * gain, transpose) * (gain / lipschitz),
            gain,
            lipschitz,
            overlap,
        )

    def _norms(self, operator: Any, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`gain`, `lipschitz` and `overlap`, for each frame's mask and the physics as it is now."""
        gain = self.gain
        if self.weighted:
            gain /= ops.sqrt(operator.loudness())
        energy = rays.column_energy(self.setup) * ops.maximum(operator.energy_share(), 1e-12)
        largest = largest_in_graph(
            lambda maps: gain * operator.normal(gain * maps) / energy, like, self._num_lanczos_steps
        )
        # Any step will do for a frame in which nothing was recorded.
        overlap = self._lanczos_margin * ops.where(largest > 0, largest, 1.0)
        return gain, overlap * energy, overlap

    @property
    def _num_lanczos_steps(self) -> int:
        return LANCZOS_STEPS if self.needs_exact_norm else _FEW_LANCZOS_STEPS

    def compute_output_spec(
        self, inputs: Any, training: bool = False, return_iterates: bool = False
    ) -> keras.KerasTensor:
        batch, *shape = self.compute_output_shape(
            keras.tree.map_structure(lambda each: each.shape, inputs)
        )
        return keras.KerasTensor((batch, *[self.num_steps] * return_iterates, *shape))

    def _take_prox(self, prox: Any) -> None:
        """A model, or its config."""
        if isinstance(prox, dict):
            prox = keras.saving.deserialize_keras_object(prox)
        if prox is not None:
            if not isinstance(prox, keras.layers.Layer):
                raise InputError(
                    f"prox must be a Keras model or layer, not a {type(prox).__name__}"
                )
            shape = tuple(prox(ops.zeros((1, *self.setup.map_shape), "float32")).shape[1:])
            if shape != self.setup.map_shape:
                raise InputError(
                    f"prox must keep a map's shape {self.setup.map_shape}, not give {shape}"
                )
        self.prox = prox

    def get_config(self) -> dict[str, Any]:
        own = {} if self.prox is None else {"prox": keras.saving.serialize_keras_object(self.prox)}
        return super().get_config() | own


def _outside_operator(model: Solver) -> list[keras.Variable]:
    inside = {id(weight) for weight in model.operator.weights}
    return [each for each in model.weights if id(each) not in inside and not is_physics(each)]


def _has_grating_lobes(setup: Setup) -> bool:
    is_coarse = setup.probe.pitch > _LOBE_FREE_WAVELENGTHS * setup.wavelength
    return setup.is_thinned or (is_coarse and setup.is_convolution)


def _typical_overlap(setup: Setup) -> float:
    """The pixels in the widest spot of the deepest row. It is near L, and costs no pass."""
    grid = setup.grid
    widths = [rays.psf_width(setup, grid.x, grid.z[-1], view) for view in setup.views]
    widest = sum(np.median(width) if setup.is_angled else width.max() for width in widths)
    across = 1.11 * widest / grid.x_step
    down = math.sqrt(math.pi / (2 * setup.pulse.alpha)) * setup.slowest_velocity / grid.z_step
    return float(np.clip(across, 1, grid.num_x) * np.clip(down, 1, grid.num_z))


def unit_of(image: Tensor) -> Tensor:
    """A size for each frame. Dividing by it keeps float32 safe at any receiver gain."""
    largest = ops.stop_gradient(frame_max(ops.abs(image)))
    return ops.where(largest > 0, largest, 1.0)
