"""The back wall column by column in the TFM image, and the gaps in it that a surface spans.

A flaw near the wall and a loss of wall both echo early. Only under a loss is the wall gone over a
width to match.
"""

from typing import Any, NamedTuple

from keras import ops

from keras_bclista.imaging.subpixel import vertex
from keras_bclista.inspection.frame.features.candidates import Candidates
from keras_bclista.inspection.frame.wall_echo import WallEcho
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_MAX_GAPS = 6  # the widest; each is wider than a PSF
_IN_VIEW = 0.4  # of the wall's brightness under the array's centre
_SOUND = 0.45  # of the brightness that a sound wall has there
_SURFACE = 0.3  # likewise, for the surface of a loss
_FAINT = 0.15  # likewise, for the wall in a flaw's shadow
_FLAT_WAVELENGTHS = 0.22  # a sound wall's image lies within this of its plane
_NEAR_WAVELENGTHS = 0.75  # its pulse reaches so far
_GAP_OVER_HEIGHT = (1.2, 2.5)  # for a loss of up to a third of the wall, and for a deeper one
_MIN_GAP_PSFS = 1.25  # a point flaw's shadow is about one PSF wide


class Gaps(NamedTuple):
    """(gap,) each, in m, unless stated. `x` and `z` are the top of the surface that spans one."""

    x: Tensor
    z: Tensor
    width: Tensor
    amplitude: Tensor  # of that surface
    wall_left: Tensor  # the fraction of the wall's image that remains under it
    surface: Tensor  # (gap, x): its z in each column, or 0
    holds: Tensor  # (gap, candidate): 1 for the listed echoes on it
    is_shallow_loss: Tensor  # within the wall's own pulse, where the detector has no echo to judge

    @classmethod
    def none(cls, num_x: int, num_candidates: int) -> "Gaps":
        zero = ops.zeros((1,), "float32")
        surface, holds = (ops.zeros((1, count), "float32") for count in (num_x, num_candidates))
        return cls(zero, zero, zero, zero, zero, surface, holds, zero > 0)


class WallProfile(TableLayer):
    """Input: the (view, z, x) TFM image, the `WallEcho`, the `Candidates`, and which are listed.

    Output: (x,), the sound wall's z, or 0 where it is not seen; and the `Gaps`.
    """

    def __init__(self, setup: Setup, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid = setup.grid
        self.wavelength = setup.wavelength
        self.view = setup.views.index(DIRECT_VIEW)
        self.top = float(setup.top_z(0))
        self.x = setup.grid.x.astype("float32")
        self.z = setup.grid.z.astype("float32")

    def call(
        self, tfm: Tensor, wall: WallEcho, at: Candidates, is_listed: Tensor
    ) -> tuple[Tensor, Gaps]:
        wavelength = self.wavelength
        plane = wall.plane.depth_at(self.x)
        ridges = self._ridges(tfm[self.view])
        in_view = (wall.brightness > _IN_VIEW) & (wall.plane.amplitude > 0)
        is_imaged = plane < float(self.grid.z[-1] - self.grid.z_step)
        expected = wall.plane.amplitude * wall.brightness + 1e-20
        is_near = ops.abs(self.z - plane[:, None]) < _NEAR_WAVELENGTHS * wavelength
        z, size = _strongest(ridges, is_near)
        is_sound = (size > _SOUND * expected) & (plane - z < _FLAT_WAVELENGTHS * wavelength)
        # In a flaw's shadow the echo is faint, and is believed only where it was expected.
        is_faint = (size > _FAINT * expected) & (ops.abs(plane - z) < wavelength / 10)
        is_echo = (is_listed > 0) & ops.equal(at.view, self.view)
        disturbs = is_echo & (wall.plane.depth_at(at.x) - at.z < wavelength)
        is_beside = ops.abs(self.x - at.x[:, None]) <= wall.psf_width
        is_seen = (is_sound | is_faint) & ~ops.any(disturbs[:, None] & is_beside, axis=0)
        # Beyond the image only the plane is known, from the A-scans.
        profile = ops.where(is_imaged, ops.where(is_seen, z, 0.0), plane)

        runs = _widest_runs(in_view & is_imaged & ~is_sound)
        left = ops.where(ops.abs(plane - z) < _FLAT_WAVELENGTHS * wavelength, size / expected, 0.0)
        gaps = self._spanned(runs, ridges, wall, left, at, is_echo)
        return ops.where(in_view, profile, 0.0), gaps

    def _ridges(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """(x, z) each: the z of each maximum along a column, and its size; or a size of 0."""
        logs = ops.log(ops.transpose(image) + 1e-20)
        padded = ops.pad(logs, [(0, 0), (1, 1)], constant_values=100.0)
        above = padded[:, :-2]
        below = padded[:, 2:]
        shift = ops.clip(vertex(above, logs, below)[0], -0.5, 0.5)
        size = ops.where(logs >= ops.maximum(above, below), ops.transpose(image), 0.0)
        return self.z + self.grid.z_step * shift, size

    def _spanned(
        self,
        runs: Tensor,
        ridges: tuple[Tensor, Tensor],
        wall: WallEcho,
        wall_left: Tensor,
        at: Candidates,
        is_echo: Tensor,
    ) -> Gaps:
        """From (gap, x) `runs` of ones. A gap with no surface above it is only a shadow."""
        wavelength = self.wavelength
        plane = wall.plane.depth_at(self.x)
        width = ops.sum(runs, axis=1) * self.grid.x_step
        middle, psf_width = (_mean(each, runs) for each in (self.x, wall.psf_width))
        tallest = ops.minimum(width / _GAP_OVER_HEIGHT[0], (wall.plane.depth - self.top) / 3)
        tallest = ops.maximum(tallest, width / _GAP_OVER_HEIGHT[1])
        # Beside a small pit's top, oblique rays still reach the sound wall.
        reach = (width + psf_width)[:, None] / 2
        aside = ops.abs(at.x - middle[:, None])
        # A loss is brightest at its top, so what lies above its listed echoes is something else.
        above = wall.plane.depth_at(at.x) - at.z
        is_near = is_echo & (aside < reach) & (above < tallest[:, None] + wavelength)
        highest = ops.max(ops.where(is_near, above, 0.0), axis=1)
        tallest = ops.where(highest > 0, ops.minimum(tallest, highest + wavelength), tallest)
        heights = plane[:, None] - self.z
        is_above = (heights > _FLAT_WAVELENGTHS * wavelength) & (heights < tallest[:, None, None])
        z, size = _strongest(ridges, is_above)
        size = ops.where(ops.abs(self.x - middle[:, None]) < reach, size, 0.0)
        brightest = ops.max(size, axis=1, keepdims=True)
        expected = wall.plane.amplitude * wall.brightness
        is_surface = size > ops.maximum(_SURFACE * expected, brightest / 4)
        heights = ops.where(is_surface & (size > 0.6 * brightest), plane - z, 0.0)
        height = ops.max(heights, axis=1, keepdims=True)
        is_spanned = height[:, 0] > _FLAT_WAVELENGTHS * wavelength
        is_spanned &= width > _MIN_GAP_PSFS * psf_width + 1e-9
        # Over a flat top, noise would choose the shallowest point.
        x = _mean(self.x, ops.cast(heights > height - wavelength / 30, "float32"))
        top = _mean(z, ops.cast(heights >= height, "float32"))

        holds = is_near & (at.z > top[:, None] - wavelength)
        is_shaded = ops.any(is_echo & (aside < 2 * reach), axis=1)
        return Gaps(
            x=x,
            z=top,
            width=width,
            amplitude=brightest[:, 0],
            wall_left=_mean(wall_left, runs),
            surface=ops.where(is_surface, ops.maximum(z, plane - height), 0.0),
            holds=ops.cast(holds & is_spanned[:, None], "float32"),
            is_shallow_loss=is_spanned
            & ~is_shaded
            & (height[:, 0] < _NEAR_WAVELENGTHS * wavelength),
        )


def _strongest(ridges: tuple[Tensor, Tensor], is_within: Tensor) -> tuple[Tensor, Tensor]:
    """(..., x) each: the z and the size of the strongest ridge among some (..., x, z) pixels."""
    z, sizes = ridges
    sizes = sizes * ops.cast(is_within, "float32")
    size = ops.max(sizes, axis=-1, keepdims=True)
    return _mean(z, ops.cast(sizes >= size, "float32")), size[..., 0]


def _widest_runs(flags: Tensor) -> Tensor:
    """(run, x): ones over each of the longest runs of (x,) flags."""
    flags = ops.cast(flags, "float32")
    starts = ops.relu(flags - ops.pad(flags, [(1, 0)])[:-1])
    numbers = ops.cumsum(starts) * flags
    runs = ops.cast(ops.abs(numbers[:, None] - numbers) < 0.5, "float32") * starts[:, None]
    return gather(runs, ops.top_k(ops.sum(runs, axis=1), min(_MAX_GAPS, flags.shape[0]))[1])


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return ops.sum(values * weights, axis=-1) / ops.maximum(ops.sum(weights, axis=-1), 1.0)
