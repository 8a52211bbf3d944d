"""Runs a solver only where the image holds something, in rounds of one fixed size.

Each round takes the strongest pixels that are still pending, subtracts what earlier rounds have
fitted, and solves those that are left over. So a crowded frame takes more rounds, and the far
lobes of a reflector leave with its fit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather, graph_when_eager
from keras_bclista.layers.loops import State, if_so, repeat_while
from keras_bclista.models.active_set.mosaic import Layout, Mosaic
from keras_bclista.models.active_set.scene import (
    DETECTION_RATIO,
    UNEXPLAINED_FRACTION,
    Fit,
    Scene,
)
from keras_bclista.operators.traced.gram import Complex, Gram
from keras_bclista.operators.traced.rays import RayTable
from keras_bclista.physics.beam import typical_psf_width
from keras_bclista.physics.setup import Setup

# A candidate lies on the main lobe of an echo. The presets were trained with these.
_OVER_THE_CLUTTER = 2.2
_OF_ITS_ECHO, _OF_THE_FRAME = 0.25, 0.012  # of the brightest pixel in each
_TOP, _CREST = 0.6, 0.9  # of its echo; the top counts even below the floor
_OF_THE_FLOOR = 0.8  # a peak between the pixels is so much higher than they are
_SIDE_LOBES = 0.2  # an echo that cannot be listed matters only if these could be

_POINTS_RANGE, _ECHOES_PER_ROUND = (256, 512), 3  # a Gram matrix costs their square
_NUM_SOURCES = 64  # fitted pixels whose echoes a round subtracts
_NEARBY_BONUS = 30.0  # a source in the round's rows and columns matters about so much more
_REACH_PSFS = 2.0  # of a window; it holds a close pair
_FAR_LOBE_LEVEL = 0.1  # weaker echoes wait for a later round, as they may be such lobes
_LOBE_FREE_WAVELENGTHS = 0.6  # of the pitch
_MAX_FREQUENCIES = 64  # enough for the grating lobes of 32 elements
# so few steps read the norm low, and too long a step diverges
_POWER_STEPS, _NORM_MARGIN = 6, 1.15
_ECHO_WAVELENGTHS = 4  # how far around a pixel its echo's fit is summed
_UNROLLED_ROUNDS = 3  # without loops; what they leave is listed from the image alone


class _Progress(NamedTuple):
    """Flat over (view, z, x)."""

    priority: Tensor  # 0 once a pixel is done
    maps: Tensor  # (pixel, 2)
    residual: Tensor


class ActiveSetSolver(TableLayer):
    """Input: a `Scene`. Output: a `Fit`.

    Args:
        setup: The solver's.
        iterate: Its `on_image`.
        overlap: Its Lipschitz constant, for columns of unit norm.
        ray_table: For the Gram matrices.
    """

    def __init__(
        self,
        setup: Setup,
        iterate: Callable[..., Tensor],
        overlap: float,
        ray_table: RayTable,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        grid, self.setup, self.iterate, self.ray_table = setup.grid, setup, iterate, ray_table
        # Off the paper's convolution, point spread functions differ too much for one figure.
        self.min_overlap = overlap if setup.is_convolution else 1.0
        widths = [typical_psf_width(setup.in_view(view), grid.z.mean()) for view in setup.views]
        width = max(round(min(widths) / grid.x_step), 1)
        self.psf = (width if setup.is_angled else 2, width)  # in pixels, each way
        duration = math.sqrt(2) * setup.pulse.half_duration(_OF_ITS_ECHO)
        length = duration * setup.slowest_velocity / grid.z_step  # of a main lobe, in pixels
        across = math.ceil(_REACH_PSFS * width)
        along = math.ceil(length / 2) + 1
        reach = (max(along, width + 1),) * 2 if setup.is_angled else (along, across)
        self.mosaic = Mosaic(setup.views_shape, reach)
        num_points = np.clip(_ECHOES_PER_ROUND * length * 1.5 * width, *_POINTS_RANGE)
        self.num_points = min(int(num_points), math.prod(setup.views_shape))

        self.iterated = graph_when_eager(self._iterated)
        self.near = self.far = Gram(setup, *setup.pulse.band())
        self.round_range = 0.0
        if _has_far_lobes(setup):
            self.far = Gram(setup, *setup.pulse.band(_far_frequencies(setup)))
            self.round_range = _FAR_LOBE_LEVEL

    def call(self, scene: Scene) -> Fit:
        priority, is_crest, residual = (
            ops.reshape(each, (-1,)) for each in self._candidates(scene)
        )
        _, maps, residual = repeat_while(
            lambda state: ops.max(state[0] * is_crest) > 0,
            lambda state: self._round(scene, _Progress(*state)),
            _Progress(priority, ops.zeros((*priority.shape, 2), "float32"), residual),
            _UNROLLED_ROUNDS,
        )
        return Fit(ops.reshape(maps, scene.iq.shape), ops.reshape(residual, scene.magnitude.shape))

    def _candidates(self, scene: Scene) -> tuple[Tensor, Tensor, Tensor]:
        """The priority of each pixel on a main lobe; those on a lobe's crest, without which a round
        is not worth its cost; and the image less the lobes' skirts."""
        magnitude = scene.magnitude * scene.masks.solved
        # Of two mirror images, the one in the part comes first.
        weights = (1.0, ops.maximum(scene.masks.listed, _SIDE_LOBES), 1 + 0.1 * scene.masks.in_part)
        peak, weighted, rank = (images.nearby_max(magnitude * each, *self.psf) for each in weights)
        stands_out = images.nearby_max(scene.magnitude / scene.clutter, 1, 1) > _OVER_THE_CLUTTER
        strongest = ops.max(magnitude * ops.cast(stands_out, "float32"))
        floor = ops.maximum(_OF_THE_FRAME * strongest, _OF_THE_FLOOR * scene.floor)
        is_echo = stands_out & (weighted > ops.maximum(floor, DETECTION_RATIO * scene.clutter))
        is_crest = magnitude > _CREST * peak
        on_lobe = magnitude > ops.maximum(_OF_ITS_ECHO * peak, ops.minimum(floor, _TOP * peak))
        priority = rank + 0.01 * magnitude  # an echo's pixels stay together
        skirt = ops.cast(is_echo & ~on_lobe, "float32") * ops.relu(magnitude - scene.clutter)
        priority *= ops.cast(is_echo & on_lobe, "float32")
        return priority, ops.cast(is_crest, "float32"), scene.magnitude - skirt

    def _round(self, scene: Scene, state: _Progress) -> State:
        priority, points = ops.top_k(state.priority, self.num_points)
        iq, magnitude = (images.at(each, points) for each in (scene.iq, scene.magnitude))
        has_sources = ops.max(ops.abs(state.maps)) > 0
        iq -= if_so(has_sources, lambda: self._fitted_at(points, state.maps), ops.zeros_like(iq))
        is_pending = ops.cast(priority > 0, "float32")
        is_left = is_pending * _is_unexplained(iq, magnitude)
        in_range = ops.cast(priority >= self.round_range * priority[0], "float32")
        layout = self.mosaic(points, is_left, priority * in_range)
        solved = if_so(
            ops.max(layout.is_placed) > 0,
            lambda: self._solved(scene, points, priority, iq, layout),
            ops.zeros((self.num_points, 4), "float32"),
        )
        maps, fitted = ops.split(solved, 2, axis=1)
        is_done = is_pending - (is_left - layout.is_placed) * _is_unexplained(
            iq - fitted, magnitude
        )
        removed = is_done * (magnitude - images.magnitude(iq - fitted))

        def on_grid(values: Tensor) -> Tensor:
            return ops.scatter(points[:, None], values, (*state.priority.shape, *values.shape[1:]))

        return (
            state.priority * (1 - on_grid(is_done)),
            state.maps + on_grid(maps),
            state.residual - on_grid(removed),
        )

    def _fitted_at(self, points: Tensor, maps: Tensor) -> Tensor:
        """(point, 2): the image of the strongest and the nearest of the fitted pixels."""
        shape = self.setup.views_shape
        in_rows, in_columns = (
            ops.cast(
                ops.min(ops.abs(own[:, None] - ops.arange(length)), axis=0) <= reach, "float32"
            )
            for own, length, reach in zip(
                images.coordinates(points, shape)[1:], shape[1:], self.mosaic.reach, strict=True
            )
        )
        strength = ops.reshape(images.magnitude(maps), shape)
        relevance = strength * (1 + _NEARBY_BONUS * in_rows[:, None] * in_columns)
        sources = ops.top_k(ops.reshape(relevance, (-1,)), min(_NUM_SOURCES, maps.shape[0]))[1]
        gram = self.far(self.ray_table(points), self.ray_table(sources))
        return gram.applied_to(gather(maps, sources))

    def _solved(
        self, scene: Scene, points: Tensor, priority: Tensor, iq: Tensor, layout: Layout
    ) -> Tensor:
        """(point, 4): the I/Q values of the sparse map, and those of its image."""
        trips, placed = self.ray_table(points), layout.is_placed
        gram, view = self.near(trips, trips), images.coordinates(points, self.setup.views_shape)[0]
        same_view = ops.cast(ops.equal(view[:, None], view), "float32")
        own = gram.masked(same_view * placed[:, None] * placed)
        # Around the candidates lie side lobes, which a fit would have removed, and clutter.
        around, magnitude, clutter = (images.at(each, layout.pixels) for each in scene[:3])
        # A solver has one noise level, and a loud window's must not erase the weakest echo.
        weakest = 1 / ops.max(placed / (priority + 1e-20))
        clutter = ops.minimum(clutter, weakest / MIN_SIGNIFICANCE)
        support = layout.spread(placed[:, None])
        around *= ops.minimum(clutter / (magnitude + 1e-20), 1.0)[..., None] * (1 - support)
        maps = self.iterated(around, iq, own, layout, support)
        if len(self.setup.views) > 1:
            maps = self._without_crosstalk(scene, points, iq, maps, gram, same_view)
        return ops.concatenate([maps, gram.applied_to(maps)], axis=1)

    def _iterated(
        self, around: Tensor, iq: Tensor, gram: Complex, layout: Layout, support: Tensor
    ) -> Tensor:
        """(point, 2): the solver's result, on a mosaic that holds `around` outside the points."""
        mosaic = self.iterate(
            around + layout.spread(iq),
            lambda maps: layout.spread(gram.applied_to(layout.collect(maps))),
            ops.maximum(_norm(gram, iq), self.min_overlap),
            support,
        )
        return layout.collect(mosaic)

    def _without_crosstalk(
        self,
        scene: Scene,
        points: Tensor,
        iq: Tensor,
        maps: Tensor,
        gram: Complex,
        same_view: Tensor,
    ) -> Tensor:
        """An echo shows in every view, but its own view explains most of it. So each view is solved
        alone, and then gives up the pixels whose image a better fit in another view explains."""
        grid, (_, rows, columns) = (
            self.setup.grid,
            images.coordinates(points, self.setup.views_shape),
        )
        reach = _ECHO_WAVELENGTHS * self.setup.wavelength
        z, x = (
            ops.cast(index, "float32") * (step / reach)
            for index, step in [(rows, grid.z_step), (columns, grid.x_step)]
        )
        nearness = ops.exp(-(ops.square(z[:, None] - z) + ops.square(x[:, None] - x)) / 2)
        merit = ops.sum(nearness * same_view * ops.sum(maps * iq, axis=1), axis=1)
        merit *= 1 + images.at(scene.masks.in_part, points)
        explains = ops.cast(merit > merit[:, None], "float32") * (1 - same_view)
        crosstalk, magnitude = gram.masked(explains).applied_to(maps), images.magnitude(iq)
        # Two better views may each have fitted the whole echo, as all do at a corner.
        once, twice = (_is_unexplained(iq - crosstalk / count, magnitude) for count in (1, 2))
        return maps * (once * twice)[:, None]


def _is_unexplained(residual: Tensor, magnitude: Tensor) -> Tensor:
    return ops.cast(images.magnitude(residual) > UNEXPLAINED_FRACTION * magnitude, "float32")


def _has_far_lobes(setup: Setup) -> bool:
    is_coarse = setup.probe.pitch > _LOBE_FREE_WAVELENGTHS * setup.wavelength
    return bool(setup.firings or setup.is_thinned or (is_coarse and not setup.is_angled))


def _far_frequencies(setup: Setup) -> int:
    """So many that no echo repeats within twice the flight along the array."""
    frequencies, _ = setup.pulse.band()
    count = np.ptp(frequencies) / np.pi * setup.probe.aperture / setup.slowest_velocity
    return int(np.clip(count, len(frequencies), _MAX_FREQUENCIES))


def _norm(gram: Complex, iq: Tensor) -> Tensor:
    """By power iteration from the image's phases, which start every echo off alike."""
    vector = iq / (images.magnitude(iq)[:, None] + 1e-20)
    for _ in range(_POWER_STEPS):
        vector = gram.applied_to(vector)
        largest = ops.max(images.magnitude(vector)) + 1e-20
        vector /= largest
    return _NORM_MARGIN * largest
