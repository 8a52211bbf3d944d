"""The operator on one A-scan for each distinct pair of elements, which halves the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.base import Engine
from keras_bclista.operators.factored import FactoredEngine, retime
from keras_bclista.operators.slice_group import add


class Pairs(TableLayer):
    """Traces are (batch, pair, time), for the setup's `distinct_pairs`; in a full matrix, the mean
    of both directions.

    They hold the first `num_samples` of the recording.
    """

    def __init__(self, engine: Engine, num_samples: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        setup, self.span = engine.setup, (0, num_samples)
        self.engine: Callable[[], Any] = lambda: engine  # its owner saves its weights
        self.fmc_shape, (self.first, self.second) = setup.fmc_shape, setup.distinct_pairs
        ways = [self.second * self.fmc_shape[2] + self.first]
        if not setup.firings:
            ways.append(self.first * self.fmc_shape[2] + self.second)
        self.ways = self.add_table("ways", np.array(ways))
        # The engines give no weight to the pairs that are left out, so any trace will do there.
        self._places = np.zeros(setup.pair_mask.size, int)
        self._places[np.array(ways)] = range(len(self.first))
        self.places = self.add_table("places", self._places)

    def fold(self, fmc: Tensor, skip_silent: bool = False) -> Tensor:
        """The whole recording's traces. With `skip_silent`, one that never changes is left out."""
        rows = ops.transpose(
            ops.reshape(fmc, (-1, self.fmc_shape[0], len(self._places))), (0, 2, 1)
        )
        ways = ops.unstack(gather(rows, self.ways, axis=1), axis=1)
        if not skip_silent:
            return add(ways) / len(ways)
        live = [ops.cast(ops.max(way, 2, True) > ops.min(way, 2, True), "float32") for way in ways]
        total = ops.maximum(add(live), 1.0)
        return add([way * (share / total) for way, share in zip(ways, live, strict=True)])

    def unfold(self, traces: Tensor) -> Tensor:
        traces = retime(traces, (0, traces.shape[2]), (0, self.fmc_shape[0]), axis=2)
        columns = ops.transpose(gather(traces, self.places, axis=1), (0, 2, 1))
        return ops.reshape(columns, (-1, *self.fmc_shape))

    def adjoint(self, traces: Tensor) -> Tensor:
        return self.engine().adjoint(self.unfold(traces))

    def forward(self, maps: Tensor) -> Tensor:
        return self.fold(self.engine().forward(maps))[:, :, : self.span[1]]


class FactoredPairs(Pairs):
    """Goes straight to and from the engine's groups of slices."""

    def __init__(self, engine: FactoredEngine, num_samples: int, **kwargs: Any) -> None:
        super().__init__(engine, num_samples, **kwargs)
        numbers = [group.pair_numbers.ravel() for group in engine.groups]
        self.in_groups = [
            self.add_table(f"in_group_{index}", self._places[part])
            for index, part in enumerate(numbers)
        ]
        joined = np.concatenate(numbers)
        order = np.zeros(len(self.first), int)
        order[self._places[joined[joined >= 0]]] = np.flatnonzero(joined >= 0)
        self.order = self.add_table("order", order)

    def adjoint(self, traces: Tensor) -> Tensor:
        engine, parts = self.engine(), []
        for group, places in zip(engine.groups, self.in_groups, strict=True):
            rows = retime(gather(traces, places, axis=1), self.span, group.span, axis=2)
            rows = ops.reshape(rows, (-1, *group.pair_numbers.shape, group.length))
            parts.append(ops.transpose(rows, (3, 1, 0, 2)))
        return engine.backproject(parts)

    def forward(self, maps: Tensor) -> Tensor:
        engine, parts = self.engine(), []
        for group, traces in zip(engine.groups, engine.project(maps), strict=True):
            rows = ops.transpose(retime(traces, group.span, self.span), (2, 1, 3, 0))
            parts.append(ops.reshape(rows, (-1, group.pair_numbers.size, self.span[1])))
        return gather(ops.concatenate(parts, axis=1), self.order, axis=1)
