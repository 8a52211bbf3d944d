"""One flaw's shape and size: the detector says what to expect, and the fits measure it."""

from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.candidates import Beam, Candidates
from keras_bclista.inspection.frame.fits import (
    Fitted,
    Line,
    Profile,
    ShapeFits,
    length,
    perpendicular,
    unit,
)
from keras_bclista.inspection.frame.grouping import Groups
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import if_so
from keras_bclista.models.detector import KINDS
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import paths

POINT, PLANAR, FROM_TOP, FROM_BACK, LOSS = map(float, range(len(KINDS)))

_MARGIN_PSFS = 2.5  # of a fitted line, beyond the flaw's outermost indications
_MAX_PAIR_TILT = 0.12  # radians from square to the beam; a pair that reads so is about in phase
_OFF_THE_FACE_WAVELENGTHS = 0.6  # an indication further from a fitted face is a tip or a facet
# Fractions of the image's energy. A real reflector is no perfect point either, but its misfit
# is not one that a second point removes.
_LEFT_BY_ONE, _OF_THAT_LEFT_BY_TWO = 0.025, 0.15
# Errors in the elements' directivity widen one point's PSF as much as a closer pair would.
_MIN_PAIR_SPACING_PSFS, _MAX_UNEQUAL = 0.42, 3.0
_MIN_SIZED_SIGNIFICANCE = 12  # below it, noise changes the image as much as a shape does
_HOLE_OVER_POINT = 1.1  # in explained energy; an error of 1 % in the velocity gives nearly as much


class Detections(NamedTuple):
    """(candidate,) each, but for `kinds`, the (candidate, kind) probabilities."""

    at: Candidates
    beam: Beam
    groups: Groups
    kinds: Tensor
    is_listed: Tensor
    significance: Tensor
    surfaces: tuple[Tensor, Tensor]  # the z of the top and of the back wall


class Shape(NamedTuple):
    """A point has its place for both `ends`. A close pair has two places, and two `amplitudes`."""

    kind: Tensor
    ends: Tensor  # (end, x and z), in m
    diameter: Tensor  # a hole's; negative where it is only an upper bound
    amplitudes: Tensor

    def packed(self) -> Tensor:
        return ops.concatenate([ops.reshape(ops.cast(each, "float32"), (-1,)) for each in self])


class FlawSizer:
    """For the flaw that the candidate `leader` leads, on the (view, z, x, 2) image `iq`."""

    def __init__(
        self, setup: Setup, subgrid: Subgrid, found: Detections, iq: Tensor, leader: Tensor
    ) -> None:
        self.setup, self.subgrid, self.found, self.iq, at = setup, subgrid, found, iq, found.at
        self.places = ops.stack([at.x, at.z], axis=1)
        self.members = found.is_listed * ops.cast(ops.equal(found.groups.leader, leader), "float32")
        self.place, self.psf_width, self.amplitude, self.significance = (
            gather(each, leader)
            for each in (self.places, found.beam.psf_width, at.amplitude, found.significance)
        )
        self.gradient = Complex(*(gather(each, leader)[None] for each in at.wavefronts.gradient))
        self.view = gather(at.view, leader)
        self.fits = ShapeFits(setup, subgrid, iq, self.view)

    def __call__(self) -> Tensor:
        """Its `Shape`, packed."""
        wavelength, offsets = self.setup.wavelength, self.places - self.place
        beam, facing = (
            unit(ops.concatenate(list(self.gradient))),
            self.fits.facing(self.place, self.gradient),
        )
        kind = self._kind()
        has_faces = kind > POINT
        # Two points out of phase look like a tilted face, so a point's line keeps across the beam.
        is_square = ops.abs(ops.sum(facing * beam)) < _MAX_PAIR_TILT
        direction = ops.where(has_faces | is_square, facing, perpendicular(beam))
        along = ops.sum(offsets * direction, axis=1) * self.members
        low, high = ops.min(along), ops.max(along)
        margin = _MARGIN_PSFS * ops.maximum(self.psf_width, ops.where(has_faces, wavelength, 0.0))
        line = Line(self.place + (low + high) / 2 * direction, direction, (high - low) / 2 + margin)
        turned = if_so(
            has_faces, lambda: self.fits.aligned(line, self.gradient).packed(), line.packed()
        )
        profile = self.fits.profile(Line(turned[:2], turned[2:4], turned[4]))
        face = profile.stretch(self.place, self.psf_width)

        level = ops.stack([face.ends[:, 0], self.place[1] + 0 * face.ends[:, 1]], axis=1)
        ends = ops.where(ops.equal(kind, LOSS), level, self._with_tips(face.ends))
        span, unresolved = length(ends[1] - ends[0]), ops.maximum(self.psf_width, wavelength)
        # Each view sees its own side of a pore, so a span within the PSF measures no crack.
        shortest = unresolved if self.setup.is_angled else wavelength
        kind = ops.where(ops.equal(kind, PLANAR) & (span < shortest), POINT, kind)
        shape = self._shape(self._touching(kind, ends), ops.where(kind > POINT, ends, self.place))
        is_short = ops.equal(kind, PLANAR) & (span < 2 * unresolved)
        is_short &= length(face.ends[1] - face.ends[0]) > span / 2
        shape = if_so((kind < PLANAR) | is_short, lambda: self._small(shape, profile, face), shape)
        # Under a wedge, its corner and its tip then place it better than the face's fit does.
        kind = shape[0] if self.setup.is_angled else kind
        is_breaking = ops.equal(kind, FROM_TOP) | ops.equal(kind, FROM_BACK)
        return if_so(is_breaking, lambda: self._from_surface(kind), shape)

    def _shape(self, kind: Tensor, ends: Tensor, diameter: Tensor = 0.0) -> Tensor:
        both = ends + np.zeros((2, 2), "float32")
        return Shape(kind, both, diameter, ops.stack([self.amplitude, 0 * self.amplitude])).packed()

    def _kind(self) -> Tensor:
        """A point, a loss or a crack; and only then, which surface a crack breaks.

        A point has one echo in a view: another as strong, a wavelength away, makes it a crack.
        """
        weights = self.members * self.found.at.amplitude
        point, *cracks, loss = ops.unstack(ops.sum(self.found.kinds * weights[:, None], axis=0))
        has_back = ops.cast(ops.min(self.found.surfaces[1]) < 1e2, "float32")
        which = images.argmax(ops.stack([*cracks[:2], cracks[2] * has_back]))
        other = ops.where(loss * has_back > point, LOSS, POINT)
        is_crack = cracks[0] + cracks[1] + cracks[2] > ops.maximum(point, loss * has_back)
        view, is_strong = self.found.at.view, weights > self.amplitude / _MAX_UNEQUAL
        are_ends = ops.equal(view[:, None], view) & is_strong[:, None] & is_strong
        span = ops.max(length(self.places[:, None] - self.places) * ops.cast(are_ends, "float32"))
        is_crack |= (other < PLANAR) & (span > self.setup.wavelength)
        return ops.where(is_crack, PLANAR + ops.cast(which, "float32"), other)

    def _touching(self, kind: Tensor, ends: Tensor) -> Tensor:
        """A face that rises from a surface breaks it, whatever the detector said."""
        nearest = images.argmax(self.members * self.found.at.amplitude)
        top, back = (gather(each, nearest) for each in self.found.surfaces)
        shallow, deep, margin = ops.min(ends[:, 1]), ops.max(ends[:, 1]), self.setup.wavelength / 2
        touching = ops.where(
            shallow < top + margin, FROM_TOP, ops.where(deep > back - margin, FROM_BACK, PLANAR)
        )
        return ops.where(ops.equal(kind, PLANAR) & (deep - shallow > 2 * margin), touching, kind)

    def _with_tips(self, ends: Tensor) -> Tensor:
        """A steep or rough crack echoes from its tips and facets, which no even face fits. It spans
        the two that lie furthest apart, among those and the face's ends."""
        direction, offsets = unit(ends[1] - ends[0]), self.places - ops.mean(ends, axis=0)
        half, reach = (
            length(ends[1] - ends[0]) / 2,
            _OFF_THE_FACE_WAVELENGTHS * self.setup.wavelength,
        )
        beyond, aside = (
            ops.abs(ops.sum(offsets * each, axis=1)) * self.members
            for each in (direction, perpendicular(direction))
        )
        is_off = ops.cast(ops.maximum(beyond - half, aside) > reach, "float32")
        is_steep = ops.max(aside) > ops.maximum(reach, half)
        counts = ops.where(
            is_steep,
            ops.pad(self.members, [(0, 2)]),
            ops.concatenate([is_off, np.ones(2, "float32")]),
        )
        places = ops.concatenate([self.places, ends])
        spans = length(places[:, None] - places) * counts[:, None] * counts
        best = images.argmax(ops.reshape(spans, (-1,)))
        return gather(places, ops.stack([best // counts.shape[0], best % counts.shape[0]]))

    def _small(self, shape: Tensor, profile: Profile, face: Fitted) -> Tensor:
        """If it is clear and alone, the fits tell a hole, two points and a short face apart."""
        found, width = self.found, self.psf_width
        others = (found.is_listed - self.members) * ops.cast(
            found.at.amplitude > self.amplitude / 4, "float32"
        )
        gap = ops.min(length(self.places - self.place) + (1 - others))
        is_clear = (gap > 2 * width) & (self.significance > _MIN_SIZED_SIGNIFICANCE)

        imaged, energy = profile.of_image(), ops.sum(ops.square(profile.values.magnitude()))
        (pair, amplitudes), short = (
            imaged.pair(_MIN_PAIR_SPACING_PSFS * width / 2),
            imaged.stretch(),
        )
        by_one, by_two, by_face = (
            1 - each / (energy + 1e-30)
            for each in (imaged.point(), pair.explained, short.explained)
        )
        is_wide = is_clear & (by_one > _LEFT_BY_ONE)
        is_wide &= by_two < ops.minimum(_OF_THAT_LEFT_BY_TWO * by_one, _LEFT_BY_ONE)
        is_wide &= length(pair.ends[1] - pair.ends[0]) > _MIN_PAIR_SPACING_PSFS * width
        is_wide &= ops.max(amplitudes) < _MAX_UNEQUAL * ops.min(amplitudes)
        wide = ops.where(
            by_two < by_face,
            Shape(POINT, pair.ends, 0.0, amplitudes).packed(),
            self._shape(PLANAR, short.ends),
        )
        if self.setup.is_angled:  # each view sees its own side of a hole
            return ops.where(is_wide, wide, shape)

        tolerance = _LEFT_BY_ONE + 2 / (ops.square(self.significance) + 1)
        hole, largest = self.fits.hole(ops.mean(face.ends, axis=0), self.gradient, tolerance)
        rival = ops.maximum(_HOLE_OVER_POINT * profile.point(), face.explained)
        as_pair = ops.maximum(rival, profile.pair(width / 4)[0].explained)
        rival = ops.where(is_wide | ~is_clear, as_pair, rival)
        bounded = self._shape(POINT, self.place, -ops.minimum(largest, 2 * gap))
        return ops.where(
            (self.significance > _MIN_SIZED_SIGNIFICANCE) & (hole.explained > rival),
            self._shape(POINT, hole.ends[0], 2 * length(hole.ends[1] - hole.ends[0])),
            ops.where(is_wide, wide, ops.where(shape[0] > POINT, shape, bounded)),
        )

    def _from_surface(self, kind: Tensor) -> Tensor:
        """As far as its tip's echo, or where that is not heard, as its face in a half skip."""
        at, members, wavelength = self.found.at, self.members, self.setup.wavelength
        surface = ops.where(ops.equal(kind, FROM_TOP), *self.found.surfaces)
        inward = ops.where(ops.equal(kind, FROM_TOP), 1.0, -1.0)
        heights = inward * (at.z - surface) * members
        nearest = images.argmax(members * at.amplitude / (1 + ops.square(heights / wavelength)))
        foot = ops.stack([gather(at.x, nearest), gather(surface, nearest)])
        height, up = ops.maximum(ops.max(heights), wavelength / 2), ops.stack([0.0, inward])
        tips = ops.cast(heights > wavelength, "float32")  # nearer, the corner's image hides one
        is_half_skip = [len({*map(len, paths(view))}) > 1 for view in self.setup.views]
        if any(is_half_skip):
            view, half = np.int32(is_half_skip.index(True)), height / 2 + _MARGIN_PSFS * wavelength
            fits = ShapeFits(self.setup, self.subgrid, self.iq, view)
            end = fits.profile(Line(foot + half * up, up, half)).stretch().ends[1]
            height = ops.maximum(inward * (end[1] - foot[1]), height)
            tips *= ops.cast(ops.not_equal(at.view, view), "float32")
        tip = gather(
            self.places, images.argmax(tips * heights * (at.amplitude if any(is_half_skip) else 1))
        )
        tip = ops.where(ops.max(tips) > 0, tip, foot + height * up)
        return self._shape(kind, ops.stack([foot, tip]))
