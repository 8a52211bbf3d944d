"""Everything that fixes the forward model. All values are in SI units."""

import math
from typing import Any, Self

import numpy as np
import pydantic
from pydantic import NonNegativeInt

from keras_bclista.errors import InputError
from keras_bclista.physics.parts import Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.record import Record, explain

SETUP_FORMAT = 1
_MOST_SAMPLES_PER_PERIOD = 2000


class Setup(Record):
    """A probe, pulse, medium, time axis and image grid.

    With `quadrature` each pixel has an in-phase and a quadrature value, which measured
    data needs. `missing_pairs` are element pairs (from 0) recorded in neither direction.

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

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, fields: Any) -> Any:
        version = fields.get("format_version") if isinstance(fields, dict) else None
        if isinstance(version, int) and version > SETUP_FORMAT:
            raise ValueError(f"setup format {version} is newer than this release; upgrade it")
        return fields

    @pydantic.model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        probe, grid = self.probe, self.grid
        ratio = max(probe.pitch / grid.x_step, grid.x_step / probe.pitch)
        if abs(ratio - round(ratio)) > 1e-8 * ratio:
            raise ValueError("x_step must be the pitch divided or multiplied by an integer")
        if self.pulse.frequency >= self.sampling.rate / 2:
            raise ValueError("the sampling rate must be more than twice the pulse's frequency")
        if self.sampling.rate > _MOST_SAMPLES_PER_PERIOD * self.pulse.frequency:
            raise ValueError(
                f"a pulse of {self.pulse.frequency:g} Hz is far too slow for a sampling rate of "
                f"{self.sampling.rate:g} Hz; give both in Hz"
            )
        if grid.z_start <= self.medium.water_path:
            raise ValueError("the grid must start below the water path")
        named = [*probe.dead_elements, *(index for pair in self.missing_pairs for index in pair)]
        if named and max(named) >= probe.num_elements:
            raise ValueError(f"element {max(named)} does not exist; elements count from 0")
        if named and not self.pair_mask.any():
            raise ValueError("every element pair is dead or missing")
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
    def from_json(cls, text: str | bytes) -> Self:
        try:
            return cls.model_validate_json(text)
        except pydantic.ValidationError as error:
            raise InputError(f"not a valid setup: {explain(error)}") from None

    def to_stored(self) -> dict[str, Any]:
        """The fields as plain values, from which `stored_setup` makes the same setup again."""
        for part in (self, self.probe, self.pulse, self.medium, self.sampling, self.grid):
            if not type(part).__module__.startswith("keras_bclista."):
                raise InputError(
                    f"{type(part).__name__} is a subclass, whose code cannot be stored; "
                    "for a pulse of your own, give Pulse its samples and sampling_rate"
                )
        return self.model_dump(mode="json")

    def to_json(self) -> str:
        self.to_stored()
        return self.model_dump_json(indent=2)

    @property
    def fmc_shape(self) -> tuple[int, int, int]:
        """(time, receiver, transmitter)"""
        return self.sampling.num_samples, self.probe.num_elements, self.probe.num_elements

    @property
    def map_shape(self) -> tuple[int, int, int]:
        """(z, x, channels)"""
        return self.grid.num_z, self.grid.num_x, self.channels

    @property
    def channels(self) -> int:
        return 2 if self.quadrature else 1

    @property
    def wavelength(self) -> float:
        return self.medium.velocity / self.pulse.frequency

    @property
    def lateral_period(self) -> tuple[int, int]:
        """(columns, elements): the least equal shifts of the grid and of the array."""
        ratio = self.probe.pitch / self.grid.x_step
        return max(1, round(ratio)), max(1, round(1 / ratio))

    @property
    def pair_mask(self) -> np.ndarray:
        """(receiver, transmitter): whether the pair takes part in the fit."""
        alive = ~np.isin(np.arange(self.probe.num_elements), self.probe.dead_elements)
        mask = np.outer(alive, alive)
        first, second = np.array(self.missing_pairs, int).reshape(-1, 2).T
        mask[first, second] = mask[second, first] = False
        return mask


def stored_setup(fields: Any) -> Setup:
    """The setup inside a model's config, a preset, an export or a report."""
    try:
        return Setup.model_validate(fields)
    except pydantic.ValidationError as error:
        raise InputError(f"not a valid setup: {explain(error)}") from None
