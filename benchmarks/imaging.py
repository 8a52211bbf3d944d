"""How a universal preset sees, beside TFM: weak flaws, noise, pairs, cracks and wrong settings.

Prints tables of `bclista_universal_v2`'s card.
"""

import argparse
import functools
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import ndimage, stats
from scoring import table

import keras_bclista as kb
from keras_bclista.imaging import peaks
from keras_bclista.inspection.scan.findings import frame_findings
from keras_bclista.layers.compiled import compiled
from keras_bclista.simulation import scenes
from keras_bclista.training.scoring import Tally

PROBES = sorted(Path(__file__).with_name("probes").glob("*.json"))
METHODS = ("TFM", "ours")
TABLES = ("weak", "pairs", "cracks", "conditions")


class Bench:
    def __init__(self, path: Path, preset: str, detector: str | None = None) -> None:
        self.setup = kb.Setup.from_json(path.read_text())
        inspector = kb.Inspector(kb.from_preset(preset, self.setup, "coarse"), detector=detector)
        self.inspect = compiled(inspector, self.setup.fmc_shape, batch_size=1)
        self.tfm = kb.TFM(self.setup)
        self.rng = np.random.default_rng(2**35)

    def rows(self, fmc: np.ndarray) -> list:
        """What `reconstruct` would list, strongest first."""
        outputs = {name: values[0] for name, values in self.inspect(fmc[None]).items()}
        found = frame_findings(self.setup, outputs, 0, np.zeros(3))
        return sorted(found.flaws, key=lambda each: -each.amplitude)

    def flaws(self, fmc: np.ndarray) -> list[peaks.Peak]:
        rows = self.rows(fmc)
        return [
            peaks.Peak(1e-3 * row.flaw.x_mm, 1e-3 * row.flaw.z_mm, row.amplitude) for row in rows
        ]

    def noisy(self, clean: np.ndarray, snr_db: float) -> np.ndarray:
        level = scenes.image_noise_level(self.setup, snr_db)
        return clean + level * self.rng.standard_normal(self.setup.fmc_shape, np.float32)

    def indications(self, captures: Iterable[np.ndarray], snr_db: float) -> dict[str, list]:
        by_tfm, by_model = [], []
        for clean in captures:
            fmc = self.noisy(clean, snr_db)
            by_tfm.append(peaks.envelope_peaks(self.tfm(fmc), self.setup))
            by_model.append(self.flaws(fmc))
        return dict(zip(METHODS, (by_tfm, by_model), strict=True))

    def score(self, drawn: list[scenes.Scene], snr_db: float) -> dict[str, tuple[Tally, list]]:
        found = self.indications((scene.capture(self.setup) for scene in drawn), snr_db)
        tallies = {method: Tally(self.setup.wavelength) for method in METHODS}
        return {
            method: (tally, [tally.add(*pair) for pair in zip(drawn, found[method], strict=True)])
            for method, tally in tallies.items()
        }

    def points(self, x: np.ndarray, z: np.ndarray, levels_db: list[float]) -> scenes.Scene:
        strength = 10 ** (np.array(levels_db) / 20) * np.exp(2j * np.pi * self.rng.random(len(x)))
        return scenes.Scene(x, z, strength, np.arange(len(x)))

    def isolated(self, levels_db: list[float]) -> scenes.Scene:
        """Points anywhere on the grid, at least four wavelengths apart."""
        while True:
            x, z = (
                self.rng.uniform(*axis[[0, -1]], len(levels_db))
                for axis in (self.setup.grid.x, self.setup.grid.z)
            )
            apart = np.hypot(x[:, None] - x, z[:, None] - z)[np.triu_indices(len(x), 1)]
            if apart.min(initial=np.inf) >= 4 * self.setup.wavelength:
                return self.points(x, z, levels_db)


def share(outcomes: list[bool]) -> str:
    """With its 95 % interval."""
    low, high = stats.binomtest(int(sum(outcomes)), len(outcomes)).proportion_ci(method="wilson")
    return f"{100 * np.mean(outcomes):.0f} % ({100 * low:.0f} to {100 * high:.0f})"


def weak_and_empty(bench: Bench, count: int) -> list[str]:
    drawn = [
        scenes.with_model_errors(bench.isolated([0, -20]), bench.setup, bench.rng)
        for _ in range(count)
    ]
    weak = bench.score(drawn, snr_db=40)
    empty = bench.indications([0.0] * count, snr_db=0)
    lone = (scenes.with_model_errors(bench.isolated([0]), bench.setup, bench.rng) for _ in drawn)
    single = bench.indications((scene.capture(bench.setup) for scene in lone), snr_db=40)
    return [
        *(share([hits[1] for hits in weak[method][1]]) for method in METHODS),
        *(share([not found for found in empty[method]]) for method in METHODS),
        *(share([len(found) == 1 for found in single[method]]) for method in METHODS),
    ]


def cracks(bench: Bench, length_mm: float, count: int) -> list[str]:
    """The peer is told each crack's line, and takes the 6 dB drop along it."""
    setup, grid, errors = bench.setup, bench.setup.grid, []
    for _ in range(count):
        middle = complex(grid.x.mean(), grid.z.mean()) + 1e-3 * complex(
            *bench.rng.uniform(-2, 2, 2)
        )
        direction = 1e-3 * np.exp(1j * np.radians(bench.rng.uniform(-15, 15)))
        places = middle + direction * length_mm * (np.arange(24) - 11.5) / 24
        strength = np.full(24, max(1e-3 * length_mm / setup.wavelength, 1) / 24 + 0j)
        scene = scenes.Scene(places.real, places.imag, strength, np.zeros(24, int))
        fmc = bench.noisy(scenes.with_model_errors(scene, setup, bench.rng).capture(setup), 40)
        along = np.arange(-5, 5, 0.01)
        line = middle + direction * along - complex(grid.x_start, grid.z_start)
        profile = ndimage.map_coordinates(
            bench.tfm(fmc), [line.imag / grid.z_step, line.real / grid.x_step]
        )
        ours = [row.flaw.length_mm for row in bench.rows(fmc)] or [0]
        errors.append([np.ptp(along[profile > profile.max() / 2]) - length_mm, ours[0] - length_mm])
    sizes = np.abs(errors).T
    return [f"{length_mm:g}", *(f"{each.mean():.2f} ± {2 * stats.sem(each):.2f}" for each in sizes)]


def pairs(bench: Bench, wavelengths: float, count: int) -> list[str]:
    grid, wavelength, drawn = bench.setup.grid, bench.setup.wavelength, []
    for _ in range(count):
        x, z = np.array([grid.x.mean(), grid.z.mean()]) + bench.rng.uniform(-1, 1, 2) * wavelength
        drawn.append(
            bench.points(
                x + np.array([-0.5, 0.5]) * wavelengths * wavelength, np.full(2, z), [0, 0]
            )
        )
    scores = bench.score(drawn, snr_db=40)
    split = [share([hits.all() for hits in scores[method][1]]) for method in METHODS]
    return [f"{wavelengths:g}", f"{1e3 * wavelengths * wavelength:.2f}", *split]


def degraded(
    bench: Bench,
    count: int,
    snr_db: float = 50,
    speed: float = 1,
    frequency: float = 1,
    bandwidth: float = 1,
) -> list[str]:
    setup, bench.rng = bench.setup, np.random.default_rng(2**36)
    pulse = setup.pulse.replace(
        frequency=frequency * setup.pulse.frequency, bandwidth=bandwidth * setup.pulse.bandwidth
    )
    actual = setup.replace(
        pulse=pulse, medium=setup.medium.replace(velocity=speed * setup.medium.velocity)
    )
    drawn = [bench.isolated([0, -10, -20]) for _ in range(count)]
    # Positions are held against the truth, so a wrong speed shows as an error in depth.
    captures = (kb.simulate(actual, scene.x, scene.z, scene.reflectivity(setup)) for scene in drawn)
    cells = []
    for found in bench.indications(captures, snr_db).values():
        tally = Tally(setup.wavelength)
        for pair in zip(drawn, found, strict=True):
            tally.add(*pair)
        cells.append(
            f"{tally.detection_rate:.0%}, {tally.false_calls_per_scene:.2f}, "
            f"{1e3 * tally.position_error():.2f}"
        )
    return cells


CONDITIONS = {
    "as assumed, 50 dB over the noise": {},
    "35 dB over the noise": {"snr_db": 35},
    "30 dB over the noise": {"snr_db": 30},
    "20 dB over the noise": {"snr_db": 20},
    "velocity 1 % higher": {"speed": 1.01},
    "velocity 2 % higher": {"speed": 1.02},
    "frequency 20 % lower": {"frequency": 0.8},
    "frequency 20 % higher": {"frequency": 1.2},
    "bandwidth 40 % narrower": {"bandwidth": 0.6},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenes", type=int, default=200, help="per probe; a quarter of it per condition"
    )
    parser.add_argument("--preset", default="bclista_universal_v2")
    parser.add_argument("--detector", help="default: that of reconstruct")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    given = parser.parse_args()
    count, few = given.scenes, given.scenes // 4
    built = functools.cache(
        lambda name: Bench(PROBES[0].with_stem(name), given.preset, given.detector)
    )

    def bench(name: str = "steel_32") -> Bench:
        """Each row draws the same scenes, whichever others are run."""
        built(name).rng = np.random.default_rng(2**35)
        return built(name)

    if "weak" in given.tables:
        cases = ("weak flaw found", "empty frame clean", "lone point single")
        table(
            ["probe", *(f"{case}: {method}" for case in cases for method in METHODS)],
            ([path.stem, *weak_and_empty(bench(path.stem), count)] for path in PROBES),
        )
    if "pairs" in given.tables:
        table(
            ["wavelengths apart", "mm", *METHODS],
            (pairs(bench(), apart, count) for apart in (0.4, 0.5, 0.6, 0.8, 1.0)),
        )
    if "cracks" in given.tables:
        lengths = (1, 1.5, 2, 3, 4, 5)
        table(["crack (mm)", *METHODS], (cracks(bench(), length, few) for length in lengths))
    if "conditions" in given.tables:
        table(
            ["condition", *METHODS],
            ([name, *degraded(bench(), few, **change)] for name, change in CONDITIONS.items()),
        )


if __name__ == "__main__":
    main()
