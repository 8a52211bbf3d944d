"""Everything that fixes the forward model. All values are in SI units."""

import math
from typing import Any, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt

from keras_bclista.errors import InputError
from keras_bclista.physics.outline import Part, nominal
from keras_bclista.physics.parts import Firing, Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.record import Record, explain
from keras_bclista.physics.views import DIRECT_VIEW, complaint, paths

SETUP_FORMAT = 1
_MOST_SAMPLES_PER_PERIOD = 2000


class Setup(Record):
    """All that the forward model needs, in SI units. `replace(**changes)` gives a checked copy.

    Args:
        probe: The array.
        pulse: An echo's shape.
        medium: The part's material, and the couplant.
        sampling: The A-scans' time axis.
        grid: The image's pixels.
        quadrature: Gives each pixel an in-phase and a quadrature (I/Q) value, as measured data
            needs.
        missing_pairs: Element pairs, counted from 0, that were recorded in neither direction. With
            `firings` they are (receiver, firing).
        format_version: Of its JSON.
        views: The wave paths to image, such as ("T-T", "TT-T"). A map holds one image for each,
            stacked along z.
        firings: These replace the full matrix's one firing for each element.
        part: The outline at which rays refract and skip. Its depth 0 lies `medium.water_path` below
            the array's centre. Without it the surfaces are flat and endless.
        scattering: Makes each echo `1 + c1 u + c2 u^2` times as strong, where u is 1 less the
            cosine of the angle between its two rays. Each c is (real, imaginary).

    >>> Setup.paper(64).fmc_shape
    (895, 64, 64)
    """

    probe: Probe
    pulse: Pulse
    medium: Medium
    sampling: Sampling
    grid: Grid
    quadrature: bool = False
    missing_pairs: tuple[tuple[NonNegativeInt, NonNegativeInt], ...] = ()
    format_version: int = SETUP_FORMAT
    views: tuple[str, ...] = (DIRECT_VIEW,)
    firings: tuple[Firing, ...] = Field(default=(), repr=False)
    part: Part | None = None
    scattering: tuple[tuple[float, float], ...] = Field(default=(), max_length=2)

    omitted_at_default = ("views", "firings", "part", "scattering")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, fields: Any) -> Any:
        version = fields.get("format_version") if isinstance(fields, dict) else None
        if isinstance(version, int) and version > SETUP_FORMAT:
            raise ValueError(f"setup format {version} is newer than this release; upgrade it")
        return fields

    @pydantic.model_validator(mode="before")
    @classmethod
    def _skip_off_the_part(cls, fields: Any) -> Any:
        if not (isinstance(fields, dict) and fields.get("part") and fields.get("medium")):
            return fields
        part, medium = Part.model_validate(fields["part"]), Medium.model_validate(fields["medium"])
        if medium.thickness or not _skips(fields.get("views", ())):
            return fields
        thickness = float(nominal(part).part.back(0) - nominal(part).part.top(0) * part.is_polygon)
        known = thickness if math.isfinite(thickness) else None
        return {**fields, "medium": medium.replace(thickness=known)}

    @pydantic.model_validator(mode="after")
    def _check_outline(self) -> Self:
        part, medium, probe = self.part, self.medium, self.probe
        if not part:
            return self
        if not math.isclose(
            part.thickness or medium.thickness or 0, medium.thickness or part.thickness or 0
        ):
            raise ValueError("the part and the medium differ in their thickness")
        if not part.span[0] < 0 < part.span[1]:
            raise ValueError("the part must lie under the array's centre, which is at x = 0")
        gaps = self.top_z(probe.element_x) - probe.element_z
        if medium.water_path and np.any(gaps <= 0) and not probe.tilt:
            raise ValueError("the part's surface reaches the array; check `water_path_mm`")
        if not medium.water_path and np.abs(gaps).max() > self.wavelength / 20:
            raise ValueError(
                "a probe in contact needs a flat surface at depth 0; over a curved one, give "
                "`water_path_mm` or the wedge, or use `immersed`"
            )
        return self

    @pydantic.model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        probe, grid = self.probe, self.grid
        ratio = max(probe.pitch / grid.x_step, grid.x_step / probe.pitch)
        if self.is_convolution and abs(ratio - round(ratio)) > 1e-8 * ratio:
            raise ValueError("x_step must be the pitch divided or multiplied by an integer")
        if self.pulse.frequency >= self.sampling.rate / 2:
            raise ValueError("the sampling rate must be more than twice the pulse's frequency")
        if self.sampling.rate > _MOST_SAMPLES_PER_PERIOD * self.pulse.frequency:
            raise ValueError(
                f"a pulse of {self.pulse.frequency:g} Hz is far too slow for a sampling rate of "
                f"{self.sampling.rate:g} Hz; give both in Hz"
            )
        if any(imaginary for _, imaginary in self.scattering) and not self.quadrature:
            raise ValueError("a scattering pattern that turns the phase needs quadrature=True")
        if grid.z_start <= self.medium.water_path and not (self.medium.thickness or self.is_curved):
            raise ValueError("the grid must start below the water path")
        receivers, senders = np.array(self.missing_pairs, int).reshape(-1, 2).T.tolist()
        for named, count, kind in [
            ([*probe.dead_elements, *receivers], probe.num_elements, "element"),
            (senders, self.fmc_shape[2], "firing" if self.firings else "element"),
        ]:
            if named and max(named) >= count:
                raise ValueError(f"{kind} {max(named)} does not exist; {kind}s count from 0")
        for firing in self.firings:
            if {len(firing.delays), len(firing.weights)} != {probe.num_elements}:
                raise ValueError("a firing needs a delay and a weight for each element")
        if (probe.dead_elements or receivers or self.firings) and not self.pair_mask.any():
            raise ValueError("every element pair is dead or missing")
        return self

    @pydantic.model_validator(mode="after")
    def _check_paths(self) -> Self:
        probe, medium = self.probe, self.medium
        if text := complaint(self.views, reciprocal=not self.firings):
            raise ValueError(text)
        for view in self.views:
            if "T" in view and not medium.shear_velocity:
                raise ValueError(f"the view {view} needs `shear_velocity`")
            if len(view) > len(DIRECT_VIEW) and not medium.thickness:
                raise ValueError(
                    f"the view {view} skips off the back wall, and needs `thickness_mm`"
                )
        if probe.tilt and np.any(probe.element_z >= self.top_z(probe.element_x)):
            raise ValueError(
                f"tilted by {math.degrees(probe.tilt):.3g} degrees, the array would reach into the "
                f"part; its centre must be over {1e3 * probe.element_z.max():.3g} mm high"
            )
        return self

    @classmethod
    def paper(cls, num_elements: int) -> Self:
        """The paper's problem: n elements and n x n real pixels, all 0.5 mm apart."""
        probe = Probe(num_elements=num_elements, pitch=0.5e-3)
        velocity, rate, side = 6400.0, 40e6, probe.aperture
        longest_echo = 2 * math.hypot(side, 2 * side) / velocity
        return cls(
            probe=probe,
            pulse=Pulse(frequency=5e6),
            medium=Medium(velocity=velocity),
            sampling=Sampling(rate=rate, num_samples=math.ceil(longest_echo * rate)),
            grid=Grid(
                x_start=float(probe.element_x[0]),
                x_step=probe.pitch,
                num_x=num_elements,
                z_start=side,
                z_step=probe.pitch,
                num_z=num_elements,
            ),
        )

    @classmethod
    def demo(cls) -> Self:
        """That of `bclista demo`: 32 elements at 5 MHz in contact with steel, and an I/Q map."""
        probe = Probe(num_elements=32, pitch=0.6e-3, element_width=0.5e-3)
        return cls(
            probe=probe,
            pulse=Pulse(frequency=5e6),
            medium=Medium(velocity=5900, beam_spread=True),
            sampling=Sampling(rate=25e6, num_samples=400),
            grid=Grid.covering(probe, (-9.3e-3, 9.3e-3), (8e-3, 26e-3), 0.3e-3),
            quadrature=True,
        )

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """From the `text` that `to_json` wrote, in this release or an earlier one."""
        try:
            return cls.model_validate_json(text)
        except pydantic.ValidationError as error:
            raise InputError(f"not a valid setup: {explain(error)}") from None

    def to_stored(self) -> dict[str, Any]:
        """The fields as plain values, from which `stored_setup` makes the same setup again."""
        parts = (self.probe, self.pulse, self.medium, self.sampling, self.grid, *self.firings)
        for part in filter(None, (self, *parts, self.part)):
            if not type(part).__module__.startswith("keras_bclista."):
                raise InputError(
                    f"{type(part).__name__} is a subclass, whose code cannot be stored; "
                    "for a pulse of your own, give Pulse its samples and sampling_rate"
                )
        return self.model_dump(mode="json")

    def to_json(self) -> str:
        """As text, for `from_json` and for the flag `--setup`."""
        self.to_stored()
        return self.model_dump_json(indent=2)

    @property
    def fmc_shape(self) -> tuple[int, int, int]:
        """(time, receiver, transmitter or firing)"""
        count = self.probe.num_elements
        return self.sampling.num_samples, count, len(self.firings) or count

    @property
    def map_shape(self) -> tuple[int, int, int]:
        """(z of each view in turn, x, channels)"""
        return len(self.views) * self.grid.num_z, self.grid.num_x, self.channels

    @property
    def views_shape(self) -> tuple[int, int, int]:
        """(view, z, x)"""
        return len(self.views), self.grid.num_z, self.grid.num_x

    @property
    def breaks_convolution(self) -> str | None:
        """Why the paper's convolution does not hold, if it does not."""
        causes = {
            "a tilted array": self.probe.tilt,
            "unevenly spaced elements": self.probe.positions,
            "elements of their own gains or delays": self.probe.gains or self.probe.delays,
            "delay laws": self.firings,
            "a curved surface": self.is_curved,
            f"the views {' '.join(self.views)}": self.is_angled,
        }
        return " and ".join(cause for cause, applies in causes.items() if applies) or None

    @property
    def is_convolution(self) -> bool:
        return not self.breaks_convolution

    @property
    def is_angled(self) -> bool:
        """Whether it looks along other paths than the direct longitudinal one."""
        return self.views != (DIRECT_VIEW,)

    @property
    def is_curved(self) -> bool:
        """Whether its rays meet a surface that is not level."""
        if not self.part:
            return False
        _, is_top_level, is_back_level = nominal(self.part)
        if self.medium.thickness:
            return not (is_top_level and is_back_level)
        return bool(self.medium.water_path) and not is_top_level

    def depth(self, z: ArrayLike, x: ArrayLike = 0.0) -> np.ndarray:
        """Below the surface at that x, where z is counted from the array."""
        return np.asarray(z - self.top_z(x))

    def top_z(self, x: ArrayLike) -> np.ndarray:
        """The z of the surface that rays enter. A weld's cap is left out."""
        if not self.part:
            return np.full(np.shape(x), self.medium.water_path)
        part = nominal(self.part).part
        return np.asarray(self.medium.water_path + part.top(np.clip(x, *part.traced_span())))

    def back_z(self, x: ArrayLike) -> np.ndarray:
        """The z of the stated back wall, or infinity. A weld's root bead is left out."""
        flat = np.full(np.shape(x), self.medium.water_path + (self.medium.thickness or np.inf))
        if not self.part:
            return flat
        part = nominal(self.part).part
        if not (part.thickness or part.is_polygon):
            return flat
        return np.asarray(self.medium.water_path + part.back(np.clip(x, *part.traced_span(True))))

    def in_view(self, view: str) -> Self:
        return self if self.views == (view,) else self.replace(views=(view,))

    @property
    def channels(self) -> int:
        return 2 if self.quadrature else 1

    @property
    def slowest_velocity(self) -> float:
        """Of the waves that meet a pixel."""
        has_shear = any(path[-1] == "T" for view in self.views for path in paths(view))
        return self.medium.speed("T" if has_shear else "L")

    @property
    def wavelength(self) -> float:
        """In m, of the slowest wave in its views."""
        return self.slowest_velocity / self.pulse.frequency

    @property
    def lateral_period(self) -> tuple[int, int]:
        """(columns, elements): the least equal shifts of the grid and of the array."""
        ratio = self.probe.pitch / self.grid.x_step
        return max(1, round(ratio)), max(1, round(1 / ratio))

    @property
    def alive(self) -> np.ndarray:
        alive = np.ones(self.probe.num_elements, bool)
        alive[list(self.probe.dead_elements)] = False
        return alive

    @property
    def live_span(self) -> np.ndarray:
        """Where the live part of the aperture starts and ends, along the array."""
        return self.probe.along[self.alive][[0, -1]] + self.probe.pitch * np.array([-0.5, 0.5])

    @property
    def pair_mask(self) -> np.ndarray:
        """(receiver, transmitter or firing): whether the pair takes part in the fit."""
        alive = self.alive
        sending = [np.any(alive * firing.weights) for firing in self.firings]
        mask = np.outer(alive, sending or alive)
        receivers, firings = np.array(self.missing_pairs, int).reshape(-1, 2).T
        mask[receivers, firings] = False
        return mask if self.firings else mask & mask.T

    @property
    def is_thinned(self) -> bool:
        """Whether so many pairs of live elements are missing that it changes a point's image."""
        return 20 * len(self.missing_pairs) > self.pair_mask.sum() / (1 if self.firings else 2)

    @property
    def distinct_pairs(self) -> np.ndarray:
        """(2, pair): the firing and the receiver of each pair in the fit, reciprocal ones once."""
        mask = self.pair_mask.T
        return np.array(np.nonzero(mask if self.firings else np.triu(mask)))


def _skips(views: Any) -> bool:
    return any(len(view) > len(DIRECT_VIEW) for view in views if isinstance(view, str))


def stored_setup(fields: Any) -> Setup:
    """The setup inside a model's config, a preset, an export or a report."""
    try:
        return Setup.model_validate(fields)
    except pydantic.ValidationError as error:
        raise InputError(f"not a valid setup: {explain(error)}") from None


def require_setup(setup: Any, user: str) -> None:
    if not isinstance(setup, Setup):
        raise InputError(f"{user} needs a Setup, not a {type(setup).__name__}")
