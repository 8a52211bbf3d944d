"""Draws a specimen from its seed: a probe, a part and its flaws.

Sizes are drawn in longitudinal wavelengths, since only their ratios to it matter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_bclista.physics.outline import Part, Weld
from keras_bclista.physics.parts import Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.corpus.defects import (
    Defect,
    draw_defects,
    draw_lone_hole,
    log_uniform,
)
from keras_bclista.simulation.flaws import AnyFlaw, Grain
from keras_bclista.simulation.fullwave.recording import long_enough

KINDS = ("plate", "block", "tapered", "immersed", "wavy", "pipe", "flush weld", "capped weld")
MORE_KINDS = ("large array", "deep block", "concrete")
LONE_HOLE = "lone hole"
# Each series has seeds of its own, so that one can grow and leave the others as they are. The
# first has few flaws; the second is crowded, and has more kinds; the third's echoes are for copies.
SERIES_LENGTH = 10_000
FIRST_CROWDED = SERIES_LENGTH
FIRST_LONE_HOLE = 2 * SERIES_LENGTH
_SERIES = (KINDS, (*KINDS, *MORE_KINDS), (LONE_HOLE,))
SPLITS = ("test", "validation", "training", "training", "training")
_BANDWIDTH = 0.85  # as simulated; an instrument's pulse is filtered out of it
_LEAD_PERIODS = 4  # recorded before the first wave, so that it can be filtered
_FREQUENCIES_MHZ = (1, 2.25, 3.5, 5, 5, 5, 7.5, 10, 15)
# By the kind of part, each number of elements and how often it is drawn.
_ELEMENTS = {
    "plate": {16: 0.2, 24: 0.1, 32: 0.6, 48: 0.05, 64: 0.05},
    "weld": {16: 0.3, 32: 0.7},
    "large array": {64: 0.9, 128: 0.1},
    "deep block": {64: 0.8, 128: 0.2},
    "concrete": {12: 0.4, 16: 0.6},
    LONE_HOLE: {32: 0.7, 48: 0.3},
}
_THICKNESS_WAVELENGTHS = {
    "plate": (5, 20),
    "block": (12, 28),
    "flush weld": (5, 11),
    "capped weld": (5, 11),
    "large array": (10, 22),
    "deep block": (30, 120),
    "concrete": (8, 16),
    LONE_HOLE: (14, 26),
}


class _Material(NamedTuple):
    velocity: float
    shear_velocity: float
    density: float


_WATER, _WEDGE = _Material(1480, 0, 1000), _Material(2330, 0, 1050)
_CONCRETE = _Material(4200, 2450, 2350)
_CONCRETE_HZ = 90e3  # its wavelength is that of the shear waves of the usual 50 kHz arrays
_METALS = (
    _Material(5900, 3230, 7850),  # carbon steel, twice as often
    _Material(5900, 3230, 7850),
    _Material(5750, 3150, 7900),  # stainless steel
    _Material(6320, 3130, 2700),  # aluminium
    _Material(6100, 3120, 4500),  # titanium
    _Material(5820, 3020, 8200),  # a nickel alloy
    _Material(4700, 2260, 8900),  # copper, whose shear wave is too slow for a wedge
)


@dataclass(frozen=True)
class Specimen:
    """`setup` fires each element alone, with a wide-band pulse."""

    seed: int
    kind: str
    setup: Setup
    part: Part
    defects: list[Defect]
    grain: Grain | None
    probe_impedance: float

    @property
    def flaws(self) -> list[AnyFlaw]:
        return [flaw for defect in self.defects for flaw in defect.flaws]

    @property
    def outlines_mm(self) -> list[np.ndarray]:
        return [each.outline_mm(self.part, self.setup.medium.water_path) for each in self.defects]

    @property
    def x_range_mm(self) -> tuple[float, float] | None:
        """Around its flaws. Its sound twin is simulated as widely, and so has the same grain."""
        if not self.defects:
            return None
        x, spare = np.concatenate(self.outlines_mm).real, 1e3 * self.wavelength
        return x.min() - spare, x.max() + spare

    @property
    def thickness(self) -> float:
        """Under the array's centre, in m."""
        return float(self.part.back(0) - self.part.top(0))

    @property
    def wavelength(self) -> float:
        """The longitudinal one, in m."""
        return self.setup.medium.velocity / self.setup.pulse.frequency


def split_of(seed: int) -> str:
    return SPLITS[seed % len(SPLITS)]


def draw_specimen(seed: int) -> Specimen:
    """Every split gets each kind equally often, and a quarter of each kind is sound."""
    rng = np.random.default_rng(seed)
    series = seed // SERIES_LENGTH % len(_SERIES)
    lap, place = divmod(seed % SERIES_LENGTH // len(SPLITS), len(_SERIES[series]))
    kind = _SERIES[series][place]
    setup = _draw_setup(rng, kind)
    wavelength = setup.medium.velocity / setup.pulse.frequency
    part, thickness = _draw_part(rng, kind, setup, wavelength)
    if part.weld:
        setup = setup.replace(
            medium=setup.medium.replace(thickness=thickness), views=("T-T", "TT-T", "TT-TT")
        )
    # Thin walls are recorded to their second echo, and thick ones often not.
    margin = 1.05 if part.weld else rng.uniform(1.2, 1.2 + min(12 * wavelength / thickness, 1.1))
    grain = Grain(1e3 * wavelength * rng.uniform(0.08, 0.3), log_uniform(rng, 0.003, 0.03), seed)
    if kind == LONE_HOLE:
        defects = [draw_lone_hole(rng, setup, part)]
    elif (lap + place) % 4 == 3:
        defects = []
    else:
        defects = draw_defects(rng, setup, part, is_crowded=series > 0)
    has_grain = rng.random() < {"concrete": 1, "deep block": 0}.get(kind, 0.6)
    if kind == "concrete":
        grain = Grain(1e3 * wavelength * rng.uniform(0.2, 0.5), rng.uniform(0.03, 0.09), seed)
    return Specimen(
        seed=seed,
        kind=kind,
        setup=long_enough(setup, thickness, margin),
        part=part,
        defects=defects,
        grain=grain if has_grain else None,
        probe_impedance=rng.uniform(0.03, 0.2),
    )


def _draw_setup(rng: np.random.Generator, kind: str) -> Setup:
    is_weld, is_immersed = kind.endswith("weld"), kind in ("immersed", "wavy", "pipe")
    metal = _METALS[rng.integers(len(_METALS) - is_weld)]
    frequency = 1e6 * rng.choice(_FREQUENCIES_MHZ)
    if kind == "concrete":
        metal = _CONCRETE
        frequency = _CONCRETE_HZ
    velocity, shear_velocity = rng.uniform(0.985, 1.015, 2) * metal[:2]
    wavelength, couplant = velocity / frequency, _WEDGE if is_weld else _WATER
    shares = _ELEMENTS.get("weld" if is_weld else kind, _ELEMENTS["plate"])
    count = rng.choice(list(shares), p=list(shares.values()))
    widest = 0.55 if is_weld or is_immersed or count > 32 else 1.0
    widest = 0.7 if kind in ("concrete", LONE_HOLE) else widest
    pitch = wavelength * rng.uniform(0.25 if count > 32 else 0.35, widest)
    tilt, height = 0.0, 0.0
    if is_weld:
        tilt = math.asin(
            couplant.velocity / shear_velocity * math.sin(math.radians(rng.uniform(47, 62)))
        )
        height = count * pitch / 2 * math.sin(tilt) + wavelength * rng.uniform(2, 5)
    elif is_immersed:
        tilt = math.radians(rng.uniform(-4, 4)) * (kind == "immersed" and rng.random() < 0.5)
        height = wavelength * rng.uniform(7, 14)
    probe = Probe(
        num_elements=count, pitch=pitch, element_width=pitch * rng.uniform(0.7, 0.95), tilt=tilt
    )
    first_echo = 2 * max(height - probe.element_z.max() - 2 * wavelength, 0) / couplant.velocity
    rate = frequency * rng.choice([5, 6, 8])
    return Setup(
        probe=probe,
        pulse=Pulse(frequency=frequency, bandwidth=_BANDWIDTH),
        medium=Medium(
            velocity=velocity,
            shear_velocity=shear_velocity,
            attenuation=log_uniform(rng, 0.005, 0.15) / wavelength,
            beam_spread=True,
            water_path=height,
            couplant_velocity=couplant.velocity,
            density_ratio=couplant.density / metal.density,
        ),
        sampling=Sampling(
            rate=rate,
            num_samples=1,
            start_time=math.floor((first_echo - _LEAD_PERIODS / frequency) * rate) / rate,
        ),
        grid=Grid(x_start=0, x_step=pitch, num_x=1, z_start=height + pitch, z_step=pitch, num_z=1),
        quadrature=True,
    )


def _draw_part(
    rng: np.random.Generator, kind: str, setup: Setup, wavelength: float
) -> tuple[Part, float]:
    """And its thickness under the array's centre."""
    limits = _THICKNESS_WAVELENGTHS.get(kind, _THICKNESS_WAVELENGTHS["plate"])
    thickness = wavelength * log_uniform(rng, *limits)
    half = setup.probe.aperture / 2
    if kind == "block":
        near, far = half + wavelength * rng.uniform([0.5, 2], [6, 12])
        sides = (-near, far) if rng.random() < 0.5 else (-far, near)
        return Part(thickness=thickness, sides=sides), thickness
    if kind == "tapered":  # throughout, or from a kink under the array on
        end, side = half + thickness / 2 + 3 * wavelength, rng.choice([-1, 1])
        kink, angle = (
            (-end, rng.uniform(1, 8))
            if rng.random() < 0.5
            else (rng.uniform(0.1, 1) * half, rng.uniform(10, 45))
        )
        slope = min(math.tan(math.radians(angle)), 0.7 * thickness / (end - max(kink, 0)))
        back = [
            (x, thickness - slope * (max(x, kink) - max(0, kink)))
            for x in dict.fromkeys([end, kink, -end])
        ]
        corners = [(-end, 0), (end, 0), *back]
        return Part(outline=tuple((side * x, z) for x, z in corners)), thickness
    if kind == "wavy":
        x = np.linspace(-1, 1, 161) * (half + 6 * wavelength)
        lengths, phases = (
            wavelength * rng.uniform(12, 40, (2, 1)),
            rng.uniform(0, 2 * np.pi, (2, 1)),
        )
        waves = np.sum(lengths * np.sin(2 * np.pi * x / lengths + phases), axis=0)
        top = waves * rng.uniform(0.004, 0.015) * (1 - (x / x[-1]) ** 4)
        return Part(
            thickness=thickness, outline=np.transpose([x, top - top[80]]).tolist()
        ), thickness
    if kind == "pipe":
        radius = max(thickness, half) * log_uniform(rng, 3, 12)
        return Part(thickness=thickness, outer_radius=radius), thickness
    weld = (
        _draw_weld(rng, setup, thickness, kind == "capped weld") if kind.endswith("weld") else None
    )
    return Part(thickness=thickness, weld=weld), thickness


def _draw_weld(rng: np.random.Generator, setup: Setup, thickness: float, is_capped: bool) -> Weld:
    """Where the beam meets its root or, after a skip, its bevel; but clear of the wedge."""
    probe, medium = setup.probe, setup.medium
    weld = Weld(
        centre=0,
        bevel=math.radians(rng.uniform(22, 37)),
        root_gap=thickness * rng.uniform(0.1, 0.22),
    )
    cap_width = 2 * float(weld.half_width(thickness)) + thickness * rng.uniform(0.05, 0.25)
    bead_width = weld.root_gap * rng.uniform(1.3, 2.2)
    beam = math.asin(math.sin(probe.tilt) * medium.speed("T") / medium.couplant_velocity)
    entries = probe.element_x + (medium.water_path - probe.element_z) * math.tan(probe.tilt)
    centre = entries.mean() + thickness * math.tan(beam) * rng.uniform(0.9, 1.7)
    return weld.replace(
        centre=max(centre, np.quantile(entries, 0.9) + cap_width / 2),
        cap_width=cap_width,
        cap_height=is_capped * cap_width * rng.uniform(0.04, 0.14),
        bead_width=bead_width,
        bead_height=is_capped * bead_width * rng.uniform(0.12, 0.4),
    )
