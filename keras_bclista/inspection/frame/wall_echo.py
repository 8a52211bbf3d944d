"""Takes the back wall's echo out of the A-scans.

A wall is no sparse set of points, and as the strongest echo it would set the solver's threshold.
Each A-scan loses only its own best fit to the wall's pulse, so a flaw just above stays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import close_pairs
from keras_bclista.inspection.frame.mirrors import Mirrors
from keras_bclista.inspection.frame.wall import FoundWall, Plane
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import image_of_wall, mirror_echo

_FRACTIONS = 32  # of a sample
_PULSE_LEVEL = 0.003  # of its peak, at the ends of what is taken out
_PLACES = 25  # along the wall
_SKIRT_LEFT = 0.1  # of the wall's pulse, if its shape changes
_STEADY = 0.65  # what is left varies less along the wall than noise of its level would
_NUM_STRETCHES = 8  # of the array: wide enough that one weak element does not pass for a lift-off
_MIN_EXPECTED = 0.3  # of the best stretch's echo; under a pipe's flanks the model expects less


class WallEcho(NamedTuple):
    plane: Plane  # its amplitude is how bright it images
    amplitudes: Tensor  # (pair, 2): the I/Q amplitude that each A-scan lost
    arrivals: Tensor  # (pair,), in samples
    brightness: Tensor  # (x,): how a sound wall's image fades beyond the aperture
    psf_width: Tensor  # (x,): of a point on it, in m
    coupling: Tensor  # (1,): its echo under the worst stretch of the array, over the best


class WallRemover(TableLayer):
    """Input: (1, pair, time) A-scans, and their `FoundWall` wall.

    Output: the A-scans without the wall, and its `WallEcho`.
    """

    def __init__(self, setup: Setup, mirrors: Mirrors, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.mirrors = mirrors
        self.arrivals = self.add_table("arrivals", mirrors.arrival_table(setup.distinct_pairs))
        rate = setup.sampling.rate
        self.half = math.ceil(setup.pulse.half_duration(_PULSE_LEVEL) * rate) + 1
        lags = np.arange(-self.half, self.half + 1) - np.arange(_FRACTIONS)[:, None] / _FRACTIONS
        atoms = setup.pulse.waveform(lags / rate, 2)
        self.atoms = self.add_table("atoms", atoms.swapaxes(1, 2))  # (fraction, I or Q, time)
        self.duals = self.add_table("duals", np.linalg.pinv(atoms))

        x = setup.grid.x
        under_array = np.linspace(-0.5, 0.5, _PLACES) * setup.probe.aperture
        self.places = np.float32(2 * under_array)  # a wall's image ends well within these
        first, second = close_pairs(mirrors.setup)
        tables = {
            "response": lambda wall: image_of_wall(setup, wall, 2 * under_array),
            "psf_width": lambda wall: rays.psf_width(setup, x, wall.depth),
            "expected": lambda wall: np.abs(mirror_echo(setup, first, second, wall)[1]),
        }
        self.response, self.psf_width, self.expected = (
            self.add_table(name, mirrors.table(of_wall)) for name, of_wall in tables.items()
        )
        self.stretches = images.run_means(len(first), _NUM_STRETCHES)
        columns = np.rint((0.8 * under_array - setup.grid.x_start) / setup.grid.x_step)
        self.columns = np.clip(columns, 0, setup.grid.num_x - 1).astype("int32")

    def call(self, traces: Tensor, found: FoundWall) -> tuple[Tensor, WallEcho]:
        plane = found.plane
        arrivals = self.mirrors.arrivals(self.arrivals, found.mirror)[0]
        echoes, amplitudes, arrivals = self._fitted(traces[0], arrivals, plane.amplitude > 0)
        response, psf_width, expected = (
            self.mirrors.at(table, found.mirror)[0]
            for table in (self.response, self.psf_width, self.expected)
        )
        gain = ops.max(response)
        # A tilted wall is brightest up its slope, where its normals reach the array.
        x = self.setup.grid.x.astype("float32") + plane.slope * plane.depth
        nearness = ops.relu(1 - ops.abs(x[:, None] - self.places) / np.diff(self.places)[0])
        return traces - echoes, WallEcho(
            plane=plane._replace(amplitude=gain * plane.amplitude),
            amplitudes=amplitudes,
            arrivals=arrivals,
            brightness=ops.sum(nearness * response, axis=1) / (gain + 1e-30),
            psf_width=psf_width,
            coupling=self._coupling(found.magnitudes, expected),
        )

    def _fitted(self, traces: Tensor, arrivals: Tensor, has_wall: Tensor) -> tuple[Tensor, ...]:
        """The wall's (1, pair, time) echoes, their amplitudes, and their rounded arrivals."""
        num_pairs, length = traces.shape
        width = 2 * self.half + 1
        fine = ops.clip(arrivals, -self.half - 1, length + self.half) * _FRACTIONS
        fine = ops.cast(ops.round(fine), "int32") + _FRACTIONS * width
        # Into A-scans with a window's width of zeros at each end.
        index = (fine // _FRACTIONS - self.half)[:, None] + np.arange(width, dtype="int32")
        windows = pick(ops.pad(traces, [(0, 0), (width, width + 1)]), index)
        windows *= ops.cast(has_wall, "float32")
        atoms, duals = (gather(table, fine % _FRACTIONS) for table in (self.atoms, self.duals))
        amplitudes = ops.sum(duals * windows[:, None], axis=2)
        index += (length + 2 * width + 1) * np.arange(num_pairs, dtype="int32")[:, None]
        echoes = ops.scatter(
            ops.reshape(index, (-1, 1)),
            ops.reshape(ops.sum(atoms * amplitudes[..., None], axis=1), (-1,)),
            (num_pairs * (length + 2 * width + 1),),
        )
        echoes = ops.reshape(echoes, (1, num_pairs, -1))[..., width : width + length]
        return echoes, amplitudes, ops.cast(fine, "float32") / _FRACTIONS - width

    def _coupling(self, heard: Tensor, expected: Tensor) -> Tensor:
        """It is 1 if the (pair,) echoes differ only as the model expects."""
        heard, expected = (ops.sum(self.stretches * each, axis=1) for each in (heard, expected))
        counts = expected >= _MIN_EXPECTED * ops.max(expected)
        ratios = ops.where(counts, heard / (expected + 1e-30), 0.0)
        best = ops.max(ratios)
        return (ops.min(ops.where(counts, ratios, best)) / (best + 1e-30))[None]

    def leftover(self, image: Tensor, plane: Plane, x: Tensor, z: Tensor) -> Tensor:
        """The clutter at (view, peak) places that is due to the wall, which never goes entirely.

        It is what the (view, z, x) `image` holds all along the wall at that height, and at least
        a fraction of the wall's own skirt.
        """
        grid = self.setup.grid
        height = plane.depth_at(x) - z
        level_with = plane.depth_at(grid.x[self.columns].astype("float32")) - height[..., None]
        rows = ops.clip((level_with - grid.z_start) / grid.z_step + 0.5, 0, grid.num_z - 1)
        strip = pick(images.flat(image), ops.cast(rows, "int32") * grid.num_x + self.columns)
        along = ops.exp(ops.mean(ops.log(strip + 1e-20), axis=-1))
        lag = 2 * height / self.setup.medium.velocity
        skirt = ops.exp(-self.setup.pulse.alpha / 2 * ops.square(lag))
        level = ops.maximum(_STEADY * along, _SKIRT_LEFT * plane.amplitude * skirt)
        return ops.where((plane.amplitude > 0) & (skirt > 0.01), level, 0.0)
