"""What BC-FISTA and BC-LISTA share: the operator, its norm, and the units they work in."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from keras import ops

from keras_bclista.errors import InputError
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.engines import NO_ENGINE, Engine, Transposes, make_engine
from keras_bclista.layers.threshold import frame_max
from keras_bclista.models.base import SetupModel
from keras_bclista.models.lanczos import largest_eigenvalue
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

# `auto` weighs an engine's building time against its speed over this many frames.
EXPECTED_FRAMES = 100
_LIPSCHITZ_MARGIN = 1.05
_LOBE_FREE_WAVELENGTHS = 0.8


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
    needs_exact_norm = True
    num_steps: int
    trained_range: dict[str, Any] | None = None  # of the preset that it came from

    @property
    def column_norms(self) -> np.ndarray:
        """(z, x): the norm of each pixel's column of A, over that of an undamped echo in every
        pair. It is 1 in the paper's problem, and takes no notice of the recording's ends."""
        return rays.sensitivity(self.setup)

    def _make_operator(self, name: str, transposes: Transposes, weighted: bool = True) -> Engine:
        """Build the engine, and find `gain` (D) and `lipschitz` while it is still exact."""
        operator = make_engine(self.setup, name, transposes)
        norms = self.column_norms[..., None]
        gain = 1 / norms if weighted else np.ones_like(norms)
        is_rough = name == "coarse" and not (
            self.needs_exact_norm or _has_grating_lobes(self.setup)
        )
        if is_rough or name == NO_ENGINE:
            self.lipschitz = _typical_overlap(self.setup) * rays.column_energy(self.setup)
        else:
            self.lipschitz = _LIPSCHITZ_MARGIN * largest_eigenvalue(
                lambda maps: gain * operator.evaluate(gain * maps), (1, *self.setup.map_shape)
            )
        self.overlap = self.lipschitz / rays.column_energy(self.setup)
        if not self.lipschitz > 1e-6 * rays.column_energy(self.setup) * np.max(gain * norms) ** 2:
            raise InputError("the recording holds no echo from the grid; move the grid into range")
        self.gain = self.add_table("gain", gain)
        return operator

    def rebuilt(self, **changes: Any) -> Self:
        copy = super().rebuilt(**changes)
        copy.trained_range = self.trained_range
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

    def backprojection(self, inputs: Tensor, transpose: int = 0) -> Tensor:
        """D g(y) / L: the first gradient step from zero."""
        if isinstance(inputs, Mapping):
            if inputs.keys() != {"backprojection"}:
                raise InputError(f'a dict must hold only "backprojection", not {sorted(inputs)}')
            image = self._checked(inputs["backprojection"], "backprojection")
        else:
            image = self.operator.adjoint(self._checked(inputs, "fmc"), transpose)
        return image * (self.gain / self.lipschitz)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        """D g(f(D x)) / L"""
        return self.operator.normal(maps * self.gain, transpose) * (self.gain / self.lipschitz)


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
