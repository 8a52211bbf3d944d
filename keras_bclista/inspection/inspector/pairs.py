"""A capture as one A-scan for each distinct pair of elements."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.setup import Setup


class Pairs(TableLayer):
    """Traces are (batch, pair, time): the mean of both directions, for the pairs in the fit."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.fmc_shape, count = setup.fmc_shape, setup.probe.num_elements
        self.first, self.second = np.nonzero(np.triu(setup.pair_mask))
        self.one_way = self.add_table("one_way", self.first * count + self.second)
        self.other_way = self.add_table("other_way", self.second * count + self.first)
        # The engines give no weight to the pairs that are left out, so any trace will do there.
        places = np.zeros((count, count), int)
        places[self.first, self.second] = places[self.second, self.first] = range(len(self.first))
        self.places = self.add_table("places", places.ravel())

    def fold(self, fmc: Tensor) -> Tensor:
        num_samples, count, _ = self.fmc_shape
        rows = ops.transpose(ops.reshape(fmc, (-1, num_samples, count**2)), (0, 2, 1))
        return (gather(rows, self.one_way, axis=1) + gather(rows, self.other_way, axis=1)) / 2

    def unfold(self, traces: Tensor) -> Tensor:
        columns = ops.transpose(gather(traces, self.places, axis=1), (0, 2, 1))
        return ops.reshape(columns, (-1, *self.fmc_shape))
