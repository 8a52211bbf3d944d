"""All features of a frame's clearest peaks."""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features import focus, pairs, place, shape
from keras_bclista.inspection.frame.features.candidates import (
    Beam,
    Candidates,
    Features,
    log_ratio,
    squashed,
)
from keras_bclista.inspection.frame.significance import ClutterLevels, Evidence
from keras_bclista.inspection.frame.table import MAX_CANDIDATES
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.models.active_set.scene import Fit, Scene
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics import beam, rays
from keras_bclista.physics.setup import Setup

_MIN_OVER_CLUTTER = 2.5  # 4 dB under the faintest flaw that can be told from noise


class Observations(NamedTuple):
    """What the stages before have found in one frame."""

    scene: Scene
    fit: Fit
    tfm: Tensor
    plane: Plane
    evidence: Evidence
    levels: ClutterLevels
    is_behind: Tensor  # (view, peak): the back wall
    analytic: Tensor  # (pair, time, 2): a sample of the matched A-scans
    along: Tensor  # how far the array has moved along the part's x, in m


class FeatureExtractor(TableLayer):
    """Input: `Observations`. Output: the `Candidates`, their `Beam`, their (candidate,) features,
    and the (candidate, candidate) ones of their pairs. `sampled` are the (2, pair) A-scans."""

    def __init__(
        self,
        setup: Setup,
        subgrid: Subgrid,
        surfaces: place.Surfaces,
        sampled: np.ndarray,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.subgrid = subgrid
        self.surfaces = surfaces
        self.sampled = self.add_table("sampled", sampled)
        self.sensitivity = self.add_table(
            "sensitivity", rays.sensitivity(setup).reshape(setup.views_shape)
        )
        grid = setup.grid
        width = beam.typical_psf_width(setup, setup.grid.z.mean())
        area = np.sum(beam.visibility(setup) >= 1) * grid.x_step * grid.z_step
        self.log_num_cells = math.log(1 + area / (width * setup.wavelength))

    def call(self, seen: Observations) -> tuple[Candidates, Beam, Features, Features]:
        setup = self.setup
        subgrid = self.subgrid
        scene = seen.scene
        at = self._candidates(seen)
        its_beam = Beam.of(at.wavefronts, subgrid)
        surfaces = self.surfaces(seen.plane, at.x)
        has_wall = ops.cast(seen.plane.amplitude > 0, "float32")
        wall_image = seen.tfm * (has_wall / (seen.plane.amplitude + 1e-20))
        sparse = images.nearby_max(images.magnitude(seen.fit.maps), 1, 1)
        features = {
            **self._of_levels(at, seen, has_wall),
            **{name: value * ops.ones_like(at.x) for name, value in self._of_probe().items()},
            **place.of_place(setup, at, its_beam, surfaces, seen.along),
            **place.of_surfaces(subgrid, at, its_beam, surfaces, scene.magnitude, wall_image),
            **shape.of_shape(setup, subgrid, at, its_beam, scene.magnitude),
            **shape.of_views(setup, subgrid, at, scene.magnitude, scene.masks.covered),
            **shape.of_sparse_map(setup, subgrid, at, its_beam, sparse),
            **focus.of_focus(at, its_beam, seen.analytic, self.sampled, subgrid.turn),
        }
        of_pairs = pairs.of_pairs(setup, subgrid, at, its_beam, scene, sparse)
        return at, its_beam, features, of_pairs

    def _candidates(self, seen: Observations) -> Candidates:
        peaks = seen.evidence.peaks
        ratio = ops.reshape(peaks.amplitude / (seen.levels.around + 1e-20), (-1,))
        ratio, index = ops.top_k(ratio, min(MAX_CANDIDATES, ratio.shape[0]))
        x, z, amplitude = (gather(ops.reshape(each, (-1,)), index) for each in peaks[:3])
        view = index // peaks.x.shape[1]
        is_used = ops.cast(ratio > _MIN_OVER_CLUTTER, "float32")
        return Candidates(
            index, is_used, view, x, z, amplitude, self.subgrid.wavefronts(view, x, z)
        )

    def _of_levels(self, at: Candidates, seen: Observations, has_wall: Tensor) -> Features:
        evidence = seen.evidence
        amplitude = at.amplitude

        def under(image: Tensor) -> Tensor:
            return at.own(images.at(image, evidence.peaks.pixel))

        image = under(seen.scene.magnitude)
        significance = at.own(evidence.significance)
        reflectivity = amplitude / under(self.sensitivity)
        counts = at.is_used * (1 - at.own(seen.is_behind)) * at.own(evidence.is_covered)
        return {
            **{
                f"over_{name}": ops.minimum(log_ratio(amplitude, at.own(level)), 2)
                for name, level in seen.levels._asdict().items()
            },
            "over_unfitted_clutter": log_ratio(amplitude, under(seen.scene.clutter)),
            "significance": log_ratio(significance),
            # Noise peaks as high are expected exp(-this) times in the whole region.
            "rarity": squashed(ops.square(significance) - self.log_num_cells),
            "confirmed": log_ratio(at.own(evidence.confirmed), amplitude),
            "over_image": log_ratio(amplitude, image),
            "tfm": log_ratio(under(seen.tfm), image),
            "residual": log_ratio(under(seen.fit.residual), image),
            "is_tfm_only": at.own(evidence.peaks.tfm_only),
            "is_on_edge": at.own(evidence.is_on_edge),
            "is_covered": at.own(evidence.is_covered),
            "is_behind": at.own(seen.is_behind),
            "passed_by_muting": at.own(evidence.passed),
            "of_strongest": log_ratio(amplitude, ops.max(amplitude * counts)),
            "of_most_reflective": log_ratio(reflectivity, ops.max(reflectivity * counts)),
            "of_wall": log_ratio(amplitude, seen.plane.amplitude) * has_wall,
            "has_wall": has_wall * ops.ones_like(amplitude),
        }

    def _of_probe(self) -> dict[str, float]:
        setup = self.setup
        firing = self.setup.firings[:1]
        # Where most elements do not fire, every receiver still counts as a firing of its own.
        heard = setup.pair_mask.sum(axis=0)
        num_firings = np.sum(heard > heard.max() / 2)
        return {
            "is_angled": float(setup.is_angled),
            "is_immersed": float(bool(setup.medium.water_path) and not setup.is_angled),
            "fires_together": float(any(np.count_nonzero(each.weights) > 1 for each in firing)),
            "num_firings": math.log2(min(num_firings, 16)),
            "pitch": math.log2(setup.probe.pitch / setup.wavelength),
            "bandwidth": setup.pulse.bandwidth,
        }
