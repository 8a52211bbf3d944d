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
from keras_bclista.inspection.frame.joint_fit import JointFit
from keras_bclista.inspection.frame.kinds import (
    FROM_BACK,
    FROM_TOP,
    LOSS,
    PLANAR,
    POINT,
    Measured,
    Sizing,
    decide_kind,
    is_unresolved,
)
from keras_bclista.inspection.frame.profile import Gaps
from keras_bclista.inspection.frame.table import FAR_AWAY
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import if_so
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import paths

_MARGIN_PSFS = 2.5  # of a fitted line, beyond the flaw's outermost indications
_MAX_PAIR_TILT = 0.12  # radians from square to the beam; a pair that reads so is about in phase
_OFF_THE_FACE_WAVELENGTHS = 0.6  # an indication further from a fitted face is a tip or a facet
# Fractions of the image's energy. A real reflector is no perfect point either, but its misfit
# is not one that a second point removes.
_LEFT_BY_ONE, _OF_THAT_LEFT_BY_TWO = 0.025, 0.15
# Errors in the elements' directivity widen one point's PSF as much as a closer pair would.
_MIN_PAIR_SPACING_PSFS, _MAX_UNEQUAL = 0.42, 3.0
_MIN_SIZED_SIGNIFICANCE = 12  # below it, noise changes the image as much as a shape does
_MAX_NEIGHBOURS = 8  # about as many as can be told apart within two PSFs
_CLEARLY_MORE = 1.1  # in explained energy; an error of 1 % in the velocity gives nearly as much


class Detections(NamedTuple):
    """(candidate,) each, unless stated. `kinds` are the (candidate, kind) probabilities."""

    at: Candidates
    beam: Beam
    groups: Groups
    kinds: Tensor
    is_listed: Tensor
    is_apart: Tensor
    significance: Tensor
    surfaces: tuple[Tensor, Tensor]  # the z of the top and of the back wall
    has_wall: Tensor  # a scalar
    gaps: Gaps


class Shape(NamedTuple):
    """A point has its place for both `ends`. A close pair has two places, and two `amplitudes`."""

    ends: Tensor  # (end, x and z), in m
    diameter: Tensor  # a hole's; negative where it is only an upper bound
    amplitudes: Tensor

    def packed(self) -> Tensor:
        return ops.concatenate([ops.reshape(ops.cast(each, "float32"), (-1,)) for each in self])


def shapes_of_gaps(gaps: Gaps, least_amplitude: Tensor) -> Tensor:
    """(gap, entry): the packed `Shape` of a loss over each."""
    zeros = ops.zeros_like(gaps.x)
    ends = [gaps.x - gaps.width / 2, gaps.z, gaps.x + gaps.width / 2, gaps.z]
    return ops.stack([*ends, zeros, ops.maximum(gaps.amplitude, least_amplitude), zeros], axis=1)


class FlawSizer:
    """For the flaw that the candidate `leader` leads, on the (view, z, x, 2) image `iq`."""

    def __init__(
        self, setup: Setup, subgrid: Subgrid, found: Detections, iq: Tensor, leader: Tensor
    ) -> None:
        self.setup = setup
        self.subgrid = subgrid
        self.found = found
        self.iq = iq
        self.leader = leader
        at = found.at
        self.places = ops.stack([at.x, at.z], axis=1)
        self.members = found.is_listed * ops.cast(ops.equal(found.groups.leader, leader), "float32")
        self.place, self.psf_width, self.amplitude, self.significance = (
            gather(each, leader)
            for each in (self.places, found.beam.psf_width, at.amplitude, found.significance)
        )
        self.gradient = Complex(*(gather(each, leader)[None] for each in at.wavefronts.gradient))
        self.view = gather(at.view, leader)
        self.fits = ShapeFits(setup, subgrid, iq, self.view)

    def __call__(self) -> tuple[Tensor, Tensor, Tensor]:
        """Its kind; its `Shape`, packed; and (gap,), 1 for the gap whose loss it is."""
        setup = self.setup
        gaps = self.found.gaps
        proposed = self._proposed()
        profile = self.fits.profile(self._line(proposed > POINT))
        face = profile.stretch(self.place, self.psf_width)
        level = ops.stack([face.ends[:, 0], self.place[1] + 0 * face.ends[:, 1]], axis=1)
        ends = ops.where(ops.equal(proposed, LOSS), level, self._with_tips(face.ends))
        span = length(ends[1] - ends[0])

        is_small = ops.equal(proposed, PLANAR)
        is_small &= span < 2 * ops.maximum(self.psf_width, setup.wavelength)
        is_small &= length(face.ends[1] - face.ends[0]) > span / 2
        is_small |= is_unresolved(setup, proposed, span, self.psf_width)
        peak = self._shape(self.place)
        unfitted = ops.pad(ops.stack([peak] * 4), [(0, 0), (0, 1)])
        small = if_so(is_small, lambda: self._small(profile, face), unfitted)
        hole, pair, short_face, bounded = ops.unstack(small[:, :-1])
        is_hole, is_pair, is_short_face, is_extended = ops.unstack(small[:, -1] > 0)

        on_gaps = gather(gaps.holds, self.leader, axis=1)
        gap = images.argmax(on_gaps)
        measured = Measured(
            proposed=proposed,
            span=span,
            psf_width=self.psf_width,
            breaks=self._breaks(ends),
            has_wall=self.found.has_wall,
            is_on_gap=ops.max(on_gaps) > 0,
            wall_left=gather(gaps.wall_left, gap),
            is_hole=is_hole,
            is_pair=is_pair,
            is_short_face=is_short_face,
            is_extended=is_extended,
        )
        kind, fit = decide_kind(setup, measured)
        has_foot = ops.equal(fit, int(Sizing.FOOT_AND_TIP))
        shapes = {
            Sizing.GAP: gather(shapes_of_gaps(gaps, self.amplitude), gap),
            Sizing.HOLE: hole,
            Sizing.PAIR: pair,
            Sizing.SHORT_FACE: short_face,
            Sizing.FOOT_AND_TIP: if_so(has_foot, lambda: self._from_surface(kind), peak),
            Sizing.SPAN: self._shape(ends),
            Sizing.PEAK: ops.where(
                ops.equal(proposed, LOSS), self._shape(self.place, -span), bounded
            ),
        }
        owns = ops.equal(ops.arange(on_gaps.shape[0]), gap) & ops.equal(fit, int(Sizing.GAP))
        shape = gather(ops.stack([shapes[each] for each in Sizing]), fit)
        return kind, shape, ops.cast(owns, "float32")

    def _shape(self, ends: Tensor, diameter: Tensor = 0.0) -> Tensor:
        both = ends + np.zeros((2, 2), "float32")
        return Shape(both, diameter, ops.stack([self.amplitude, 0 * self.amplitude])).packed()

    def _proposed(self) -> Tensor:
        """A point, a loss or a crack; and only then, which surface a crack breaks.

        A point has one echo in a view: another as strong, a wavelength away, makes it a crack.
        """
        weights = self.members * self.found.at.amplitude
        point, *cracks, loss = ops.unstack(ops.sum(self.found.kinds * weights[:, None], axis=0))
        has_back = ops.cast(ops.min(self.found.surfaces[1]) < FAR_AWAY, "float32")
        which = images.argmax(ops.stack([*cracks[:2], cracks[2] * has_back]))
        other = ops.where(loss * has_back > point, LOSS, POINT)
        is_crack = cracks[0] + cracks[1] + cracks[2] > ops.maximum(point, loss * has_back)
        view = self.found.at.view
        is_strong = weights > self.amplitude / _MAX_UNEQUAL
        are_ends = ops.equal(view[:, None], view) & is_strong[:, None] & is_strong
        span = ops.max(length(self.places[:, None] - self.places) * ops.cast(are_ends, "float32"))
        is_crack |= (other < PLANAR) & (span > self.setup.wavelength)
        kind = ops.where(is_crack, PLANAR + ops.cast(which, "float32"), other)
        is_in_a_row = (gather(self.found.is_apart, self.leader) > 0) & (
            span < self.setup.wavelength
        )
        return ops.where(is_in_a_row & ops.equal(kind, PLANAR), POINT, kind)

    def _line(self, has_faces: Tensor) -> Line:
        """Along which it is fitted."""
        beam = unit(ops.concatenate(list(self.gradient)))
        facing = self.fits.facing(self.place, self.gradient)
        # Two points out of phase look like a tilted face, so a point's line keeps across the beam.
        is_square = ops.abs(ops.sum(facing * beam)) < _MAX_PAIR_TILT
        direction = ops.where(has_faces | is_square, facing, perpendicular(beam))
        width = ops.maximum(self.psf_width, ops.where(has_faces, self.setup.wavelength, 0.0))
        line = self._spanning(self.place, direction, width)
        return Line.of(if_so(has_faces, lambda: self._best_face(line, width), line.packed()))

    def _spanning(self, through: Tensor, direction: Tensor, width: Tensor) -> Line:
        """From beyond its first indication to beyond its last."""
        along = ops.sum((self.places - through) * direction, axis=1) * self.members
        low = ops.min(along)
        high = ops.max(along)
        centre = through + (low + high) / 2 * direction
        return Line(centre, direction, (high - low) / 2 + _MARGIN_PSFS * width)

    def _best_face(self, facing: Line, width: Tensor) -> Tensor:
        """Packed: the line of equal phase, or if it is clearly better, that along the map's peaks.

        A face that mirrors the beam past the array's end has a phase that understates its tilt.
        """
        weights = self.members * self.found.at.amplitude
        centre = ops.sum(weights[:, None] * self.places, axis=0) / (ops.sum(weights) + 1e-30)
        offsets = self.places - centre
        furthest = gather(offsets, images.argmax(length(offsets) * self.members))
        axis = ops.sum(offsets * (weights * ops.sum(offsets * unit(furthest), axis=1))[:, None], 0)
        lines = self.fits.aligned(facing, self.gradient), self._spanning(centre, unit(axis), width)

        def better() -> Tensor:
            by_phase, by_peaks = (self.fits.profile(line).stretch().explained for line in lines)
            is_better = by_peaks > _CLEARLY_MORE * by_phase
            return ops.where(is_better, lines[1].packed(), lines[0].packed())

        return if_so(length(furthest) > self.setup.wavelength / 2, better, lines[0].packed())

    def _breaks(self, ends: Tensor) -> Tensor:
        """The kind of a face with these ends, by the surface that it rises from."""
        nearest = images.argmax(self.members * self.found.at.amplitude)
        top, back = (gather(each, nearest) for each in self.found.surfaces)
        shallow = ops.min(ends[:, 1])
        deep = ops.max(ends[:, 1])
        margin = self.setup.wavelength / 2
        from_back = ops.where(deep > back - margin, FROM_BACK, PLANAR)
        touching = ops.where(shallow < top + margin, FROM_TOP, from_back)
        return ops.where(deep - shallow > 2 * margin, touching, PLANAR)

    def _with_tips(self, ends: Tensor) -> Tensor:
        """A steep or rough crack echoes from its tips and facets, which no even face fits. It spans
        the two that lie furthest apart, among those and the face's ends."""
        direction = unit(ends[1] - ends[0])
        offsets = self.places - ops.mean(ends, axis=0)
        half = length(ends[1] - ends[0]) / 2
        reach = _OFF_THE_FACE_WAVELENGTHS * self.setup.wavelength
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

    def _small(self, profile: Profile, face: Fitted) -> Tensor:
        """Its shapes as a hole, two points, a short face and a bounded point, a row each.

        A last column is 1 for the first three where they fit best, and for the point where it
        does not. Only a lone echo can show that.
        """
        found = self.found
        width = self.psf_width
        others = (found.is_listed - self.members) * ops.cast(
            found.at.amplitude > self.amplitude / 4, "float32"
        )
        gap = ops.min(length(self.places - self.place) + (1 - others))
        is_clear = (gap > 2 * width) & (self.significance > _MIN_SIZED_SIGNIFICANCE)

        imaged = profile.of_image()
        energy = ops.sum(ops.square(profile.values.magnitude()))
        pair, amplitudes = imaged.pair(_MIN_PAIR_SPACING_PSFS * width / 2)
        short = imaged.stretch()
        by_one, by_two, by_face = (
            1 - each / (energy + 1e-30)
            for each in (imaged.point(), pair.explained, short.explained)
        )
        is_wide = is_clear & (by_one > _LEFT_BY_ONE)
        is_wide &= by_two < ops.minimum(_OF_THAT_LEFT_BY_TWO * by_one, _LEFT_BY_ONE)
        is_wide &= length(pair.ends[1] - pair.ends[0]) > _MIN_PAIR_SPACING_PSFS * width
        is_wide &= ops.max(amplitudes) < _MAX_UNEQUAL * ops.min(amplitudes)
        rows = [
            (self._shape(self.place), False),
            (Shape(pair.ends, 0.0, amplitudes).packed(), is_wide & (by_two < by_face)),
            (self._shape(short.ends), is_wide & (by_two >= by_face)),
            (self._shape(self.place), False),
        ]
        if not self.setup.is_angled:  # there each view sees its own side of a hole
            tolerance = _LEFT_BY_ONE + 2 / (ops.square(self.significance) + 1)
            hole, largest = self.fits.hole(ops.mean(face.ends, axis=0), self.gradient, tolerance)
            rival = ops.maximum(_CLEARLY_MORE * profile.point(), face.explained)
            as_pair = ops.maximum(rival, profile.pair(width / 4)[0].explained)
            rival = ops.where(is_wide | ~is_clear, as_pair, rival)
            rival = ops.maximum(rival, self._explained_by_points())
            is_hole = (self.significance > _MIN_SIZED_SIGNIFICANCE) & (hole.explained > rival)
            rows[0] = self._shape(hole.ends[0], 2 * length(hole.ends[1] - hole.ends[0])), is_hole
            # Noise adds to any fit that is free to take it up, here at most three times its rms.
            by_chance = 9 / (ops.square(self.significance) + 1)
            is_extended = face.explained > (_CLEARLY_MORE + by_chance) * profile.point()
            is_extended &= gap > 2 * width
            rows[3] = self._shape(self.place, -ops.minimum(largest, 2 * gap)), is_extended
        return ops.stack(
            [ops.concatenate([shape, ops.cast(fits, "float32")[None]]) for shape, fits in rows]
        )

    def _explained_by_points(self) -> Tensor:
        """At the listed echoes around it. A hole's arc is wide enough to take those in, so it must
        explain more than they all do."""
        at = self.found.at
        reach = 2 * ops.maximum(self.psf_width, self.setup.wavelength)
        is_near = (length(self.places - self.place) < reach) & ops.equal(at.view, self.view)
        weights = self.found.is_listed * ops.cast(is_near, "float32") * at.amplitude
        weights, nearby = ops.top_k(weights, min(_MAX_NEIGHBOURS, weights.shape[0]))
        view, x, z = (gather(each, nearby) for each in (at.view, at.x, at.z))
        fit = JointFit.of(self.setup, self.subgrid, self.iq, view, x, z)
        return fit.explained(ops.cast(weights > 0, "float32"))

    def _from_surface(self, kind: Tensor) -> Tensor:
        """As far as its tip's echo, or where that is not heard, as its face in a half skip."""
        at = self.found.at
        members = self.members
        wavelength = self.setup.wavelength
        surface = ops.where(ops.equal(kind, FROM_TOP), *self.found.surfaces)
        inward = ops.where(ops.equal(kind, FROM_TOP), 1.0, -1.0)
        heights = inward * (at.z - surface) * members
        nearest = images.argmax(members * at.amplitude / (1 + ops.square(heights / wavelength)))
        foot = ops.stack([gather(at.x, nearest), gather(surface, nearest)])
        height = ops.maximum(ops.max(heights), wavelength / 2)
        up = ops.stack([0.0, inward])
        tips = ops.cast(heights > wavelength, "float32")  # nearer, the corner's image hides one
        is_half_skip = [len({*map(len, paths(view))}) > 1 for view in self.setup.views]
        if any(is_half_skip):
            view = np.int32(is_half_skip.index(True))
            half = height / 2 + _MARGIN_PSFS * wavelength
            fits = ShapeFits(self.setup, self.subgrid, self.iq, view)
            end = fits.profile(Line(foot + half * up, up, half)).stretch().ends[1]
            height = ops.maximum(inward * (end[1] - foot[1]), height)
            tips *= ops.cast(ops.not_equal(at.view, view), "float32")
        tip = gather(
            self.places, images.argmax(tips * heights * (at.amplitude if any(is_half_skip) else 1))
        )
        tip = ops.where(ops.max(tips) > 0, tip, foot + height * up)
        return self._shape(ops.stack([foot, tip]))
