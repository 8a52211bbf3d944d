"""Simulated specimens, for `bclista simulate` and the demo."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_bclista import files, memory
from keras_bclista.errors import InputError
from keras_bclista.io.capture import check_sizes
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate, simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation import effects, surfaces
from keras_bclista.simulation.flaws import Crack, Loss
from keras_bclista.simulation.scenes import paper_scene

_WALL_SIZE = 10 ** (12 / 20)


class Flaw(NamedTuple):
    """A point reflector. `level_db` is the size of its echoes with the probe at x = 0."""

    x_mm: float
    z_mm: float
    level_db: float = 0.0


demo_setup = Setup.demo
DEMO_FLAWS = (
    Flaw(-5.87, 11.23),
    Flaw(5.31, 14.62, -20),
    Flaw(-0.43, 19.11, -2),
    Flaw(0.62, 19.11, -3),
    Flaw(-6.94, 23.37, -9),
)
DEMO_WALL_MM = 28.0


def demo_flaws_under(water_path_mm: float) -> list[Flaw]:
    return [flaw._replace(z_mm=round(flaw.z_mm + water_path_mm, 4)) for flaw in DEMO_FLAWS]


def flaws_on_grid(setup: Setup, seed: int) -> list[Flaw]:
    """One of the paper's scenes."""
    scene = paper_scene(setup, np.random.default_rng(abs(seed)))
    rows = np.stack([1e3 * scene.x, 1e3 * scene.z, 20 * np.log10(scene.strength)], axis=1)
    return [Flaw(*row) for row in rows.round(4).tolist()]


@dataclass(frozen=True)
class Phantom:
    """Flaws and a wall under a probe that moves `step_mm` along x from frame to frame.

    `snr_db` is the echo of a 0 dB flaw over the noise in one A-scan. `effects` are the
    ways in which a measurement departs from the model: "tail", "ring-down",
    "surface-wave", "plies", "grain" and "scatter".
    """

    setup: Setup
    flaws: Sequence[Flaw]
    wall_mm: float | None = None
    snr_db: float = 20.0
    num_frames: int = 1
    step_mm: float = 1.0
    seed: int = 0
    cracks: Sequence[Crack] = ()
    losses: Sequence[Loss] = ()
    effects: Collection[str] = ()

    def __post_init__(self) -> None:
        samples = self.setup.sampling.num_samples
        require_recordable(self.setup, self.num_frames)
        effects.require_single_firings(self.setup, self.effects)
        numbers = [self.wall_mm or 0, self.step_mm, *np.ravel(self.flaws)]
        numbers += [*np.ravel(self.cracks), *np.ravel(self.losses)]
        if not np.isfinite(numbers).all() or not self.snr_db > -200 or self.seed < 0:
            raise InputError(
                "positions and levels must be finite numbers, and the seed not negative"
            )
        if self.wall_mm is None and self.losses:
            raise InputError("a loss of wall needs `wall_mm`")
        sizes = [crack.length_mm for crack in self.cracks] + [loss.width_mm for loss in self.losses]
        if not all(0 < size < 1e3 for size in sizes):
            raise InputError("a crack's length and a loss's width must be from 0 to 1000 mm")
        walls = [] if self.wall_mm is None else [self.wall_mm]
        walls += [(self.wall_mm or 0) - loss.depth_mm for loss in self.losses]
        tips = [tip.imag for crack in self.cracks for tip in crack.tips_mm]
        for depth in [flaw.z_mm for flaw in self.flaws] + tips + walls:
            if 1e-3 * depth <= self.setup.medium.water_path:
                raise InputError(
                    f"z = {depth:g} mm is not inside the specimen; z is depth below the array"
                )
            if rays.echo(self.setup, 0, 0, 1e-3 * depth)[0] > samples / self.setup.sampling.rate:
                raise InputError(f"the recording does not reach z = {depth:g} mm; raise --samples")

    def frames(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(self.seed)
        setup = effects.with_tail(self.setup) if "tail" in self.effects else self.setup
        x, z, level = np.array(self.flaws, float).reshape(-1, 3).T * [[1e-3], [1e-3], [1]]
        phase = np.exp(2j * np.pi * rng.random(len(x))) if setup.quadrature else 1
        parts = [(x + 1j * z, 10 ** (level / 20) * phase / surfaces.loudness(setup, x + 1j * z))]
        parts += [surfaces.crack(setup, crack, _WALL_SIZE) for crack in self.cracks]
        bottom = 1e-3 * self.wall_mm if self.wall_mm else rays.deepest_recorded(setup)
        travel = 1e-3 * self.step_mm * (self.num_frames - 1)
        steady = effects.steady_waves(setup, self.effects, bottom, rng)
        if self.losses:
            parts.append(surfaces.wall(setup, bottom, self.losses, travel, _WALL_SIZE))
        elif self.wall_mm:
            steady += simulate_wall(setup, Wall(depth=bottom), _WALL_SIZE)
        if "grain" in self.effects:
            parts.append(effects.grain(setup, bottom, travel, rng))
        places, amplitude = map(np.concatenate, zip(*parts, strict=True))
        scatter = effects.element_scatter(setup, rng) if "scatter" in self.effects else None
        for index in range(self.num_frames):
            moved = places.real - 1e-3 * self.step_mm * index
            fmc = simulate(setup, moved, places.imag, amplitude) + steady
            fmc = scatter(fmc) if scatter else fmc
            yield fmc + math.pow(10, -self.snr_db / 20) * rng.standard_normal(fmc.shape, np.float32)

    def save(self, path: Path) -> None:
        save_frames(path, self.setup, self.frames(), self.num_frames, self.step_mm)


def require_recordable(setup: Setup, num_frames: int) -> None:
    """Within the limits of a capture, and of this machine's memory."""
    num_samples, receivers, firings = setup.fmc_shape
    remedy = "check `frames`, `samples`, and that all depths are in mm"
    check_sizes(num_frames, receivers * firings, num_samples, remedy)
    needed = 48 * math.prod(setup.fmc_shape)
    memory.require_memory(needed, "one frame", "use fewer elements or samples")


def require_suffix(path: Path) -> None:
    if path.suffix not in (".mfmc", ".h5", ".hdf5", ".npy"):
        raise InputError(f"cannot write {path.name}; end the name in .mfmc, .h5 or .npy")


def save_frames(
    path: Path, setup: Setup, frames: Iterable[np.ndarray], num_frames: int, step_mm: float
) -> None:
    """As MFMC, or for a `.npy` path as a bare (time, rx, tx) array, frames first if several."""
    require_suffix(path)
    files.require_space(path, 4 * num_frames * math.prod(setup.fmc_shape))
    with files.new_file(path) as partial:
        if path.suffix == ".npy":
            shape = (num_frames,) * (num_frames > 1) + setup.fmc_shape
            with partial.open("wb") as file:
                np.lib.format.write_array_header_1_0(
                    file, {"descr": "<f4", "fortran_order": False, "shape": shape}
                )
                file.writelines(frame.astype("<f4").tobytes() for frame in frames)
        else:
            positions = np.outer(np.arange(num_frames), [1e-3 * step_mm, 0, 0])
            write_mfmc(partial, setup, frames, positions)
