"""What a solver needs from the operator."""

from dataclasses import dataclass

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.layers.compiled import ArrayFunction, compiled
from keras_bclista.layers.weighted_sum import WeightedSum
from keras_bclista.physics.setup import Setup

_NO_OPERATOR = 'with engine="none" only an Inspector can run a solver; give engine="auto"'


@dataclass(frozen=True)
class Transposes:
    """How many transpose models g an engine keeps, and which of their parts and of f train."""

    count: int = 1
    learn_kernels: bool = False
    learn_aggregator: bool = False
    learn_forward: bool = False

    @property
    def learned(self) -> bool:
        return self.learn_kernels or self.learn_aggregator or self.learn_forward

    def aggregators(self, setup: Setup) -> list[WeightedSum]:
        return [
            WeightedSum(setup.probe.num_elements, self.learn_aggregator, name=f"aggregator_{index}")
            for index in range(self.count)
        ]


class Engine(SetupLayer):
    """The forward model f and its transposes g. Every engine computes the same thing."""

    is_one_pass = False  # whether its adjoint is fit for a single pass over a large capture
    _compiled_normal: ArrayFunction | None = None

    def forward(self, maps: Tensor) -> Tensor:
        """f(x): (batch, z, x, channels) to (batch, time, receiver, transmitter)."""
        raise InputError(_NO_OPERATOR)

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        """g(y)"""
        raise InputError(_NO_OPERATOR)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        """g(f(x))"""
        raise InputError(_NO_OPERATOR)

    def evaluate(self, maps: np.ndarray) -> np.ndarray:
        """`normal` on arrays, compiled on first use."""
        if self._compiled_normal is None:
            self._compiled_normal = compiled(self.normal, self.setup.map_shape)
        return self._compiled_normal(maps)
