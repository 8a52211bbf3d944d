"""The factored engine: a filter bank along time, then one small matrix per tile of points."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators import factorization
from keras_bclista.operators.base import Engine, Transposes
from keras_bclista.operators.factorization import FilterBank
from keras_bclista.operators.midpoints import Midpoints
from keras_bclista.operators.slice_group import SliceGroup, add
from keras_bclista.physics.setup import Setup

# Captures are regrouped this many samples at a time: a gather of single floats is 5 x slower.
_CHUNK = 8

Span = tuple[int, int]


def retime(traces: Tensor, have: Span, want: Span, axis: int = 0) -> Tensor:
    """Crop and zero-pad the time axis from one range of sample numbers to another."""
    if have == want:
        return traces
    start, stop = np.clip(have, *want).tolist()
    padding = [(0, 0)] * len(traces.shape)
    padding[axis] = (start - want[0], want[1] - stop)
    traces = traces[(*[slice(None)] * axis, slice(start - have[0], stop - have[0]))]
    return ops.pad(traces, padding) if any(padding[axis]) else traces


class Filters(TableLayer):
    """A filter bank, applied as a blocked Toeplitz matrix."""

    def __init__(self, bank: FilterBank, learned: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.taps = self.add_table("taps", bank.filters, learned)
        self.places = self.add_table("places", bank.toeplitz_index())

    def toeplitz(self) -> Tensor:
        return gather(ops.pad(ops.reshape(self.taps, (-1,)), [(0, 1)]), self.places)


class FactoredEngine(Engine):
    """The model to 1e-4 from tables that are some 80 x smaller than the kernels.

    `coarse` halves the tables and the work, for a model to 5e-2.
    """

    is_one_pass = True

    def __init__(self, setup: Setup, transposes: Transposes, coarse: bool = False) -> None:
        super().__init__(setup, name="coarse" if coarse else "factored")
        num_samples, count, _ = setup.fmc_shape
        bank = FilterBank.design(setup, coarse)
        self.filters = Filters(bank, transposes.learn_forward, name="filters")
        self.transposes = [
            Filters(bank, transposes.learn_kernels, name=f"transpose_{index}")
            for index in range(transposes.count)
        ]
        self.aggregators = transposes.aggregators(setup)
        self.groups = [
            SliceGroup(setup, bank, slices, name=f"slices_from_{slices[0]}")
            for slices in factorization.slice_groups(count)
        ]
        # The groups are even and odd in turn.
        self.midpoints = [Midpoints(setup, parity) for parity in range(min(count, 2))]

        self.recording = (0, num_samples)
        # Whole chunks from within the recording, so that a capture is cropped but not padded.
        first = max(min(group.span[0] for group in self.groups), 0)
        last = min(max(group.span[1] for group in self.groups), num_samples)
        self.num_chunks = max(math.ceil((last - first) / _CHUNK), 1)
        self.span = (last - self.num_chunks * _CHUNK, last)
        pairs = np.concatenate([group.pair_numbers.ravel() for group in self.groups])
        places = np.full(count**2, len(pairs))  # past the traces, where `forward` puts zeros
        places[pairs[pairs >= 0]] = np.flatnonzero(pairs >= 0)
        square = places.reshape(count, count)
        self.places = self.add_table("places", np.minimum(square, square.T).ravel())

    def forward(self, maps: Tensor) -> Tensor:
        count = self.setup.probe.num_elements
        chunked = []
        for group, traces in zip(self.groups, self.project(maps), strict=True):
            traces = ops.transpose(retime(traces, group.span, self.span), (2, 0, 1, 3))
            traces = ops.reshape(traces, (-1, _CHUNK, group.pair_numbers.size))
            chunked.append(ops.transpose(traces, (0, 2, 1)))
        silence = ops.zeros_like(chunked[0][:, :1])
        chunks = gather(ops.concatenate([*chunked, silence], axis=1), self.places, axis=1)
        fmc = ops.reshape(
            ops.transpose(chunks, (0, 2, 1)), (-1, self.num_chunks * _CHUNK, count**2)
        )
        fmc = retime(fmc, self.span, self.recording, axis=1)
        return ops.reshape(fmc, (-1, *self.setup.fmc_shape))

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        num_samples, count, _ = self.setup.fmc_shape
        fmc = retime(ops.reshape(fmc, (-1, num_samples, count**2)), self.recording, self.span, 1)
        chunks = ops.transpose(ops.reshape(fmc, (-1, _CHUNK, count**2)), (0, 2, 1))
        sums = []
        for group in self.groups:
            both = gather(chunks, group.pairs, axis=1) + gather(chunks, group.mirrors, axis=1)
            shape = (-1, self.num_chunks * _CHUNK, *group.pair_numbers.shape)
            traces = ops.transpose(ops.reshape(ops.transpose(both, (0, 2, 1)), shape), (1, 2, 0, 3))
            sums.append(retime(traces, self.span, group.span))
        return self.backproject(sums, transpose, gain=0.5)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        recorded = [
            traces if group.heard is None else traces * group.heard
            for group, traces in zip(self.groups, self.project(maps), strict=True)
        ]
        return self.backproject(recorded, transpose, gain=1.0)

    def project(self, maps: Tensor) -> list[Tensor]:
        columns = ops.reshape(ops.transpose(maps, (2, 1, 3, 0)), (self.setup.grid.num_x, -1))
        columns, toeplitz = ops.pad(columns, [(0, 1), (0, 0)]), self.filters.toeplitz()
        points = itertools.cycle([each.points(columns) for each in self.midpoints])
        return [group.project(next(points), toeplitz) for group in self.groups]

    def backproject(
        self, traces: Sequence[Tensor], transpose: int = 0, gain: float = 1.0
    ) -> Tensor:
        toeplitz = self.transposes[transpose].toeplitz()
        slice_weights = gain * ops.reshape(self.aggregators[transpose].slice_weights, (-1, 1, 1))
        points = [
            group.backproject(
                part * (gather(slice_weights, group.slices) * group.recorded), toeplitz
            )
            for group, part in zip(self.groups, traces, strict=True)
        ]
        images = [each.columns(points[parity::2]) for parity, each in enumerate(self.midpoints)]
        num_z, num_x, channels = self.setup.map_shape
        columns = ops.reshape(add(images), (num_x, num_z, channels, -1))
        return ops.transpose(columns, (3, 1, 0, 2))
