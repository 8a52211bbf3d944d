"""The operator on one A-scan for each distinct pair of elements, which halves the data."""

from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.engines.factored import FactoredEngine, retime


class Pairs(TableLayer):
    """Traces are (batch, pair, time): the mean of both directions, for the pairs in the fit.

    They hold the first `num_samples` of the recording. Each method is given the engine, which
    belongs to its solver.
    """

    def __init__(self, engine: FactoredEngine, num_samples: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.fmc_shape, count = engine.setup.fmc_shape, engine.setup.probe.num_elements
        self.first, self.second = np.nonzero(np.triu(engine.setup.pair_mask))
        self.span = (0, num_samples)
        self.one_way = self.add_table("one_way", self.first * count + self.second)
        self.other_way = self.add_table("other_way", self.second * count + self.first)
        # The engines give no weight to the pairs that are left out, so any trace will do there.
        places = np.zeros((count, count), int)
        places[self.first, self.second] = places[self.second, self.first] = range(len(self.first))
        self.places = self.add_table("places", places.ravel())

        numbers = [group.pair_numbers.ravel() for group in engine.groups]
        self.in_groups = [
            self.add_table(f"in_group_{index}", places.ravel()[part])
            for index, part in enumerate(numbers)
        ]
        joined = np.concatenate(numbers)
        order = np.zeros(len(self.first), int)
        order[places.ravel()[joined[joined >= 0]]] = np.flatnonzero(joined >= 0)
        self.order = self.add_table("order", order)

    def fold(self, fmc: Tensor) -> Tensor:
        """The whole recording's traces."""
        num_samples, count, _ = self.fmc_shape
        rows = ops.transpose(ops.reshape(fmc, (-1, num_samples, count**2)), (0, 2, 1))
        return (gather(rows, self.one_way, axis=1) + gather(rows, self.other_way, axis=1)) / 2

    def unfold(self, traces: Tensor) -> Tensor:
        traces = retime(traces, self.span, (0, self.fmc_shape[0]), axis=2)
        columns = ops.transpose(gather(traces, self.places, axis=1), (0, 2, 1))
        return ops.reshape(columns, (-1, *self.fmc_shape))

    def adjoint(self, engine: FactoredEngine, traces: Tensor) -> Tensor:
        parts = []
        for group, places in zip(engine.groups, self.in_groups, strict=True):
            rows = retime(gather(traces, places, axis=1), self.span, group.span, axis=2)
            rows = ops.reshape(rows, (-1, *group.pair_numbers.shape, group.length))
            parts.append(ops.transpose(rows, (3, 1, 0, 2)))
        return engine.backproject(parts)

    def forward(self, engine: FactoredEngine, maps: Tensor) -> Tensor:
        parts = []
        for group, traces in zip(engine.groups, engine.project(maps), strict=True):
            rows = ops.transpose(retime(traces, group.span, self.span), (2, 1, 3, 0))
            parts.append(ops.reshape(rows, (-1, group.pair_numbers.size, self.span[1])))
        return gather(ops.concatenate(parts, axis=1), self.order, axis=1)
