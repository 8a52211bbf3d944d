"""The rays between the array and each pixel, as tables in the graph."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


class Legs(NamedTuple):
    """(..., element or firing). Two `delays` make an arrival in samples; `gains` have norm 1."""

    delays: Tensor
    gains: Tensor
    phases: Tensor


class Rays(TableLayer):
    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sides: list[Side] = []
        self.ways: list[tuple[int, int]] = []  # each view's side out and side back
        if setup.is_convolution:
            flight, gain, index = rays.by_distance(setup)
            flight += rays.time_offset(setup) / 2
            self.sides, self.ways = [Side(setup, flight, gain, setup.alive, index)], [(0, 0)]
            return
        places: dict[int, int] = {}
        for route in rays.grid_routes(setup):
            for (flight, gain), axis in [(route[:2], 0), (route[2:], 1)]:
                if places.setdefault(id(flight), len(places)) == len(self.sides):
                    self.sides.append(
                        Side(setup, flight, gain, np.asarray(setup.pair_mask.any(axis)))
                    )
            self.ways.append((places[id(route.out_time)], places[id(route.back_time)]))

    def to(self, view: int, pixels: Tensor) -> tuple[Legs, Legs]:
        """Out and back, which are one object in a symmetric view."""
        legs = {side: self.sides[side].to(pixels) for side in set(self.ways[view])}
        return legs[self.ways[view][0]], legs[self.ways[view][1]]


class Side(TableLayer):
    """From (z, x, source) tables, or (z, distance) ones with an `index` for each (source, x)."""

    def __init__(
        self,
        setup: Setup,
        flight: np.ndarray,
        gain: np.ndarray,
        alive: np.ndarray,
        index: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.num_x, self.num_distances = setup.grid.num_x, flight.shape[1]
        gain = gain / (np.abs(gain).max(axis=-1, keepdims=True) + 1e-300)
        values = np.stack([flight * setup.sampling.rate, np.abs(gain), np.angle(gain)], axis=-1)
        self.values = self.add_table("values", values.reshape(-1, *values.shape[2:]))
        self.distances = None if index is None else self.add_table("distances", index.T)
        self.alive = self.add_table("alive", 1.0 * alive)

    def to(self, pixels: Tensor) -> Legs:
        rows = pixels
        if self.distances is not None:
            row, column = rows // self.num_x, rows % self.num_x
            rows = ops.cast(row[..., None], "int64") * self.num_distances
            rows += gather(self.distances, column)
        delays, gains, phases = ops.unstack(gather(self.values, rows), 3, axis=-1)
        gains *= self.alive
        norms = ops.rsqrt(ops.sum(ops.square(gains), -1, keepdims=True) + 1e-20)
        return Legs(delays, gains * norms, phases)
