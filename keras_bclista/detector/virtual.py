"""Virtual flaws: simulated echoes, added to a capture so that its clutter stays real.

After Virkkunen and others, "Augmented Ultrasonic Data for Machine Learning" (2021).
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from keras_bclista.detector.labels import TrueFlaw
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate

_LEVELS_DB = (12, 55)  # over the image's median
_MIN_GAP_WAVELENGTHS = 2.5  # nearer, a flaw could not be told from another's creeping wave
_SHAPES = {
    **{"point": 0.2, "pair": 0.17, "row": 0.08, "pores": 0.05, "hole": 0.05},
    **{"crack": 0.15, "tips": 0.18, "notch": 0.12},
}
_STEP_WAVELENGTHS = 0.2  # between the points that make a face
_FACET_STEPS = 2  # of those, over which a rough face is smooth


def with_virtual_flaws(
    rng: np.random.Generator,
    setup: Setup,
    fmc: np.ndarray,
    seen: dict[str, np.ndarray],
    back: float,
    known: list[TrueFlaw],
) -> tuple[np.ndarray, list[TrueFlaw]]:
    """The capture with one to six more flaws, and all its flaws.

    `seen` are the `Inspector.features` of a sound frame, and `back` is the z of its wall or inf.
    """
    magnitude, flaws = np.linalg.norm(seen["image"], axis=-1), list(known)
    inside = seen["in_part"].max(axis=0) * (setup.grid.z[:, None] < back) > 0
    if not inside.any():
        return fmc, flaws
    noise = np.median(magnitude[seen["in_part"] > 0])
    loudest = float(seen["wall_amplitude"][0]) or np.inf
    for row, column in rng.choice(np.argwhere(inside), rng.integers(1, 7)):
        jitter = rng.uniform(-0.5, 0.5, 2) * [setup.grid.x_step, setup.grid.z_step]
        place = complex(setup.grid.x[column], setup.grid.z[row]) + complex(*jitter)
        drawn = list(_drawn(rng, setup, place, back))
        points, weights = (np.concatenate([each[part] for each in drawn]) for part in (1, 2))
        taken = np.concatenate([[np.inf], *(flaw.outline for flaw in flaws)])
        is_inside = np.all((points.imag > setup.top_z(points.real)) & (points.imag <= back))
        gap = np.abs(points[:, None] - taken).min()
        if not is_inside or gap < _MIN_GAP_WAVELENGTHS * setup.wavelength:
            continue
        echo = sum(
            simulate(setup, points.real, points.imag, weights * rng.uniform(0.3, 1), view)
            for view in setup.views
        )
        rms = np.sqrt(np.mean(np.abs(echo).max(axis=0)[setup.pair_mask] ** 2))
        levels = np.log(np.minimum(noise * 10 ** (np.array(_LEVELS_DB) / 20), loudest))
        fmc = fmc + echo * np.float32(np.exp(rng.uniform(*levels)) / (rms + 1e-30))
        flaws += [flaw for flaw, *_ in drawn]
    return fmc, flaws


def _drawn(
    rng: np.random.Generator, setup: Setup, place: complex, back: float
) -> Iterator[tuple[TrueFlaw, np.ndarray, np.ndarray]]:
    """Each flaw, with the points that scatter for it and their complex amplitudes."""
    shape, wavelength = rng.choice(list(_SHAPES), p=list(_SHAPES.values())), setup.wavelength

    def size(low: float, high: float) -> float:
        return float(wavelength * low * (high / low) ** rng.random())

    def phase() -> np.ndarray:
        return np.exp(2j * np.pi * rng.random(1))

    def line(start: complex, end: complex) -> np.ndarray:
        return np.linspace(start, end, 2 + int(abs(end - start) / wavelength / _STEP_WAVELENGTHS))

    if shape == "pair":
        half = size(0.5, 4) / 2 * np.exp(1j * rng.choice([rng.normal(0, 0.3), rng.uniform(0, 3)]))
        # Voids one above the other echo alike, which tells them from a crack's tips.
        phases = phase() * np.exp(
            1j * rng.normal(0, 0.4 if abs(half.imag) > abs(half.real) else 2, 2)
        )
        for end, own in zip(place + np.array([[-half], [half]]), phases, strict=True):
            yield TrueFlaw("point", end), end, np.array([own * rng.uniform(0.4, 1)])
    elif shape in ("row", "pores"):
        count, gap = int(rng.integers(3, 8)), size(0.8, 2.5)
        steps = np.arange(count) - count / 2 + 0.05 * rng.normal(size=count)
        steps = steps * np.exp(1j * rng.normal(0, 0.25))
        if shape == "pores":  # each in a cell of its own, so that none touch
            cells = rng.choice(9, min(count, 4), replace=False)
            steps = (
                cells % 3 + 1j * (cells // 3) + rng.uniform(-0.2, 0.2, (len(cells), 2)) @ [1, 1j]
            )
        common = phase()
        for centre in place + gap * steps[:, None]:
            own = np.exp(rng.normal(0, [0.25, 0.3]) @ [1, 1j])
            yield TrueFlaw("point", centre), centre, common * own
    elif shape == "tips" and not setup.is_angled:
        half = size(1.2, 7) / 2 * np.exp(1j * rng.normal(np.pi / 2, 0.25))
        face, other = line(place - half, place + half), -np.exp(rng.normal(0, 0.4, 2) @ [1, 1j])
        yield TrueFlaw("planar", face), face[[0, -1]], phase() * [1, other]
    elif shape == "hole" and not setup.is_angled:
        turns, radius = np.linspace(-1.3, 1.3, 21), size(0.3, 2)
        rim = place + 1j * radius * (1 - np.exp(1j * turns))
        yield TrueFlaw("point", rim), rim, np.cos(turns) * phase()
    elif shape == "crack":
        angle = rng.choice([rng.normal(0, 0.25), rng.uniform(0, np.pi)])
        half = size(1, 12) / 2 * np.exp(1j * angle)
        face = line(place - half, place + half)
        if rng.random() < 0.5:  # a rough one echoes from its facets
            bumps = ndimage.gaussian_filter1d(rng.normal(size=len(face)), _FACET_STEPS)
            face = face + 1j * half / abs(half) * size(0.1, 0.5) * bumps
        yield TrueFlaw("planar", face), face, phase() * np.ones(len(face))
    elif shape in ("notch", "tips") and np.isfinite(back):
        # Only a skip makes a corner with the top surface.
        kind, z, inward = "planar_from_back", back, -1j
        if setup.is_angled and rng.random() < 0.6:
            kind, z, inward = "planar_from_top", float(setup.top_z(place.real)) + 1e-6, 1j
        face = line(foot := complex(place.real, z), foot + inward * size(1, 5))
        # From above, only its tip and its corner with the wall echo.
        points = face if setup.is_angled else face[[0, -1]]
        weights = np.ones(len(face)) if setup.is_angled else np.array([size(1, 8) / wavelength, 1])
        yield TrueFlaw(kind, face), points, weights * phase()
    else:
        # Half of them have a creeping wave, which is a little later and far weaker.
        creeping = phase() * rng.uniform(0.05, 0.25) * rng.integers(2) * (not setup.is_angled)
        points = place + np.array([0, 1j * size(1.1, 2.2)])
        yield TrueFlaw("point", points[:1]), points, np.concatenate([phase(), creeping])
