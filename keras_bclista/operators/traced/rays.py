"""The rays between the array and each pixel, as tables in the graph."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics import rays, views
from keras_bclista.physics.setup import Setup


class Legs(NamedTuple):
    """(point, element or firing) each. Two `delays` make an arrival in samples."""

    delays: Tensor
    gains: Tensor
    phases: Tensor  # radians


class RoundTrips(NamedTuple):
    """From the firings to some points and back. The two are one object where they are equal.

    A point's column of the forward model is `out` times `back`; where `is_two_way`, plus the
    same with the two exchanged. It has unit norm.
    """

    out: Legs
    back: Legs

    def of_pairs(self, pairs: Tensor) -> Legs:
        """(pair, point) each: both legs together, for (2, pair) firings and receivers."""
        out, back = (
            Legs(*(gather(ops.transpose(table), pairs[side]) for table in legs))
            for side, legs in enumerate(self)
        )
        return Legs(out.delays + back.delays, out.gains * back.gains, out.phases + back.phases)


def is_two_way(setup: Setup) -> bool:
    """Whether some view is heard in both directions, as TT-T is along T-TT in a full matrix."""
    return not (setup.firings or all(map(views.is_symmetric, setup.views)))


class RayTable(TableLayer):
    """Input: (point,) pixels, counted through (view, z, x). Output: their `RoundTrips`."""

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_x, self.num_pixels = setup.grid.num_x, setup.grid.num_z * setup.grid.num_x
        norms = rays.sensitivity(setup).reshape(len(setup.views), -1) * setup.pair_mask.sum() ** 0.5
        twice = [[1 + is_two_way(setup) * views.is_symmetric(view)] for view in setup.views]
        self.scales = self.add_table("scales", (norms * twice).ravel() ** -0.5)
        self.by_distance = setup.is_convolution
        if self.by_distance:
            flight, gain, index = rays.by_distance(setup)
            outs = backs = [(flight + rays.time_offset(setup) / 2, gain)]
            self.distances, self.num_distances = self.add_table("distances", index.T), len(gain.T)
        else:
            routes = rays.grid_routes(setup)
            outs, backs = [route[:2] for route in routes], [route[2:] for route in routes]
        self.is_symmetric = all(out[0] is back[0] for out, back in zip(outs, backs, strict=True))
        delays = [[flight * setup.sampling.rate for flight, _ in side] for side in (outs, backs)]
        self.earliest, self.latest = (  # arrivals, in samples
            float(sum(extreme(list(map(extreme, side))) for side in delays))
            for extreme in (np.min, np.max)
        )

        def tables(name: str, *sides: list[Any]) -> tuple[Tensor, Tensor]:
            """The different paths' rays, and the first row of each side's views among them."""
            paths = {id(flight): (flight, gain) for side in sides for flight, gain in side}
            values = np.concatenate([_stacked(setup, *path) for path in paths.values()])
            starts = [[list(paths).index(id(flight)) for flight, _ in side] for side in sides]
            return (
                self.add_table(name, values),
                self.add_table(f"{name}_starts", self.num_pixels * np.array(starts)),
            )

        if setup.firings:
            self.sent, self.sent_starts = tables("sent", outs)
            self.heard, self.heard_starts = tables("heard", backs)
        else:
            self.heard, self.heard_starts = tables("heard", outs, backs)
            self.sent, self.sent_starts = self.heard, self.heard_starts

    def call(self, pixels: Tensor) -> RoundTrips:
        view, within = pixels // self.num_pixels, pixels % self.num_pixels
        scales = gather(self.scales, pixels)[:, None]

        def legs(table: Tensor, starts: Tensor) -> Legs:
            if self.by_distance:
                rows = ops.cast(within // self.num_x, "int64")[:, None] * self.num_distances
                rows += gather(self.distances, within % self.num_x)
            else:
                rows = gather(starts, view) + ops.cast(within, "int64")
            delays, gains, phases = ops.unstack(gather(table, rows), 3, axis=-1)
            return Legs(delays, gains * scales, phases)

        back = legs(self.heard, self.heard_starts[-1])
        return RoundTrips(back if self.is_symmetric else legs(self.sent, self.sent_starts[0]), back)

    def at_each_distance(self, row: Tensor) -> Legs:
        """(distance,) each: a convolution's rays to one row of the grid, without `scales`."""
        rows = row * self.num_distances + np.arange(self.num_distances, dtype="int32")
        return Legs(*ops.unstack(gather(self.heard, rows), 3, axis=-1))


def _stacked(setup: Setup, flight: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """From (z, x or distance, ...) rays to (row, ..., delay and gain and phase)."""
    columns = [flight * setup.sampling.rate, np.abs(gain), np.angle(gain)]
    return np.stack(columns, axis=-1, dtype=np.float32).reshape(-1, *flight.shape[2:], 3)
