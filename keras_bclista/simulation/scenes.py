"""Random specimens: the paper's, and realistic ones that no grid describes exactly."""

from dataclasses import dataclass, replace

import numpy as np

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate

_AMPLITUDE_RANGE_DB = 30.0
_EMPTY_SHARE = 0.08
_HUDDLED_SHARE = 0.15
PAPER_SNR_DB = 20.0
REALISTIC_SNR_DB = (25.0, 70.0)


@dataclass(frozen=True)
class Scene:
    """Point scatterers. Those with one `flaw` number make up one flaw, such as a crack.

    `strength` is reflectivity times the probe's sensitivity: what decides an echo's size.
    `actual` is the setup that really holds, if it differs from the one assumed. `ringing`
    is the relative size of a second pulse that trails the first by one period. With several views,
    each scatterer echoes only in the one that `view` numbers.
    """

    x: np.ndarray
    z: np.ndarray
    strength: np.ndarray
    flaw: np.ndarray
    actual: Setup | None = None
    ringing: float = 0.0
    view: np.ndarray | int = 0

    def reflectivity(self, setup: Setup) -> np.ndarray:
        row, column = np.rint(self.pixel_coordinates(setup)).astype(int)
        return np.asarray(
            self.strength / rays.sensitivity(setup)[row + self.view * setup.grid.num_z, column]
        )

    def capture(self, setup: Setup) -> np.ndarray:
        """The noise-free capture. Under a speed error, (x, z) is where a scatterer seems to be."""
        actual = self.actual or setup
        surface = setup.medium.water_path
        z = surface + (self.z - surface) * actual.medium.velocity / setup.medium.velocity
        reflectivity = self.reflectivity(setup)
        fmc = np.zeros(setup.fmc_shape, np.float32)
        for name, own in self._by_view(setup):
            fmc += simulate(actual, self.x[own], z[own], reflectivity[own], name)
        if self.ringing:
            period = round(setup.sampling.rate / actual.pulse.frequency)
            fmc[period:] += self.ringing * fmc[:-period]
        return fmc

    def target(self, setup: Setup) -> np.ndarray:
        """The map that comes closest: each scatterer shared among the four pixels around it."""
        grid = setup.grid
        coordinates = self.pixel_coordinates(setup)
        corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
        pixels = np.floor(coordinates).astype(int)[:, None] + corners
        share = np.prod(1 - np.abs(coordinates[:, None] - pixels), axis=0)
        row, column = np.minimum(pixels[0], grid.num_z - 1), np.minimum(pixels[1], grid.num_x - 1)
        lag = np.zeros(row.shape)
        for name, own in self._by_view(setup):
            lag[:, own] = _mean_flight(setup, self.x[own], self.z[own], name)
            lag[:, own] -= _mean_flight(setup, grid.x[column[:, own]], grid.z[row[:, own]], name)
        turn = np.exp(2j * np.pi * setup.pulse.frequency * lag)
        image = np.zeros(setup.map_shape[:2], complex)
        pixel = row + self.view * grid.num_z, column
        np.add.at(image, pixel, share * turn * self.reflectivity(setup))
        return np.stack([image.real, image.imag][: setup.channels], axis=-1).astype(np.float32)

    def _by_view(self, setup: Setup) -> list[tuple[str, np.ndarray]]:
        view = np.broadcast_to(self.view, self.x.shape)
        return [(setup.views[index], view == index) for index in np.unique(view)]

    def pixel_coordinates(self, setup: Setup) -> np.ndarray:
        grid = setup.grid
        rows, columns = (self.z - grid.z_start) / grid.z_step, (self.x - grid.x_start) / grid.x_step
        return np.clip(np.round([rows, columns], 6), 0, [[grid.num_z - 1], [grid.num_x - 1]])


def _mean_flight(setup: Setup, x: np.ndarray, z: np.ndarray, view: str) -> np.ndarray:
    return rays.route(setup, x, z, view).mean_arrival()


def paper_scene(setup: Setup, rng: np.random.Generator) -> Scene:
    """5 to 10 scatterers on distinct pixels, with amplitudes from 0.25 to 1."""
    grid = setup.grid
    pixels = setup.map_shape[0] * grid.num_x
    count = min(int(rng.integers(5, 11)), pixels)
    rows, column = np.divmod(rng.choice(pixels, count, replace=False), grid.num_x)
    view, row = np.divmod(rows, grid.num_z)
    strength = rng.uniform(0.25, 1, count)
    return Scene(grid.x[column], grid.z[row], strength, np.arange(count), view=view)


def huddled_scene(setup: Setup, rng: np.random.Generator) -> Scene:
    """A paper scene in which scatterers often lie within a few pixels of the one before."""
    scene, grid = paper_scene(setup, rng), setup.grid
    rows, columns = np.rint(scene.pixel_coordinates(setup)).astype(int)
    for index in np.flatnonzero(rng.random(len(rows) - 1) < _HUDDLED_SHARE) + 1:
        rows[index] = np.clip(rows[index - 1] + rng.choice([-1, 0, 0, 0, 1]), 0, grid.num_z - 1)
        columns[index] = np.clip(columns[index - 1] + rng.integers(-4, 5), 0, grid.num_x - 1)
    return replace(scene, x=grid.x[columns], z=grid.z[rows])


def realistic_flaw(setup: Setup, rng: np.random.Generator) -> Scene:
    """One point, close pair or short crack of unit strength, anywhere on the grid."""
    grid, wavelength = setup.grid, setup.wavelength
    kind = rng.choice(["point", "pair", "crack"], p=[0.6, 0.3, 0.1])
    turn = np.exp(2j * np.pi * rng.random(2))
    # Pairs lie mostly side by side, the direction in which an array resolves least.
    angle = rng.normal(0, 0.6) if kind == "pair" else rng.normal(0, 0.3)
    if kind == "point":
        along, strength, flaw = np.zeros(1), turn[:1], np.zeros(1, int)
    elif kind == "pair":
        along = np.array([-0.5, 0.5]) * rng.uniform(0.6, 2.5) * wavelength
        strength, flaw = turn * [1, rng.uniform(0.4, 1)], np.arange(2)
    else:
        count = int(rng.integers(4, 13))
        along = (np.arange(count) - (count - 1) / 2) * wavelength / 5
        strength, flaw = np.full(count, turn[0] / 4), np.zeros(count, int)
    x = _placed(along * np.cos(angle), grid.x, rng)
    z = _placed(along * np.sin(angle), grid.z, rng)
    return Scene(x, z, strength, flaw)


def _placed(offsets: np.ndarray, axis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    room = max(np.ptp(axis) - np.ptp(offsets), 0)
    return np.minimum(axis[0] + rng.uniform(0, room) + offsets - offsets.min(), axis[-1])


def with_model_errors(scene: Scene, setup: Setup, rng: np.random.Generator) -> Scene:
    """Let the true pulse and speed stray from the assumed ones, as they do in practice."""
    pulse, medium = setup.pulse, setup.medium
    actual = setup.replace(
        pulse=pulse.replace(
            frequency=min(pulse.frequency * rng.uniform(0.93, 1.07), 0.499 * setup.sampling.rate),
            bandwidth=float(np.clip(pulse.bandwidth * rng.uniform(0.85, 1.15), 0.05, 2)),
        ),
        medium=medium.replace(velocity=medium.velocity * rng.uniform(0.995, 1.005)),
    )
    return replace(scene, actual=actual, ringing=rng.uniform(-0.15, 0.15))


def flaw_levels(rng: np.random.Generator, range_db: float = _AMPLITUDE_RANGE_DB) -> np.ndarray:
    """The strengths of a scene's flaws: none, or 1 and up to five weaker ones."""
    count = 0 if rng.random() < _EMPTY_SHARE else int(rng.integers(1, 7))
    below_db = rng.uniform(0, range_db, count) * (np.arange(count) > 0)
    return np.asarray(10 ** (-below_db / 20))


def realistic_scene(setup: Setup, rng: np.random.Generator) -> Scene:
    """Off-grid points, close pairs and cracks of any phase over 30 dB, or nothing."""
    x, z, strength, flaw = np.zeros(0), np.zeros(0), np.zeros(0, complex), np.zeros(0, int)
    for level in flaw_levels(rng):
        part = realistic_flaw(setup, rng)
        x, z = np.append(x, part.x), np.append(z, part.z)
        strength = np.append(strength, level * part.strength)
        flaw = np.append(flaw, flaw.max(initial=-1) + 1 + part.flaw)
    scene = with_model_errors(Scene(x, z, strength, flaw), setup, rng)
    if len(setup.views) > 1:
        scene = replace(scene, view=rng.integers(len(setup.views), size=len(flaw))[flaw])
    return scene


KINDS = {"paper": paper_scene, "huddled": huddled_scene, "realistic": realistic_scene}


def image_noise_level(setup: Setup, snr_db: float) -> float:
    """The white noise whose back-projection lies `snr_db` below a reflector of unit strength."""
    return float(10 ** (-snr_db / 20) * np.sqrt(rays.column_energy(setup) / setup.channels))


def mixed_noise(pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A new noise image with the level and the correlation of those in `pool`."""
    mix = rng.standard_normal(len(pool))
    return np.asarray(np.einsum("n,n...->...", mix / np.linalg.norm(mix), pool))
