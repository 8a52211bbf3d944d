"""Flaws found against false calls, for TFM, converged BC-FISTA and the universal presets.

Prints the table of `bclista_universal_v2`'s card, and draws its plot.
"""

import argparse
import itertools
import math
from operator import add
from pathlib import Path

import numpy as np
from imaging import PROBES
from matplotlib.figure import Figure
from scipy import ndimage, stats
from scoring import table

import keras_bclista as kb
from keras_bclista.imaging import peaks
from keras_bclista.layers.compiled import compiled
from keras_bclista.models.arrays import EchoOperator
from keras_bclista.simulation import scenes
from keras_bclista.training.scoring import Tally, sparse_peaks

PRESETS = ("bclista_universal", "bclista_universal_v2")
FALSE_CALLS = 0.1  # per scene, at which the table compares
FLOORS = (0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.4)
RANGES_DB = (6, 12, 15, 18, 20, 22, 24, 26, 28, 30, 34, 40)
UNEXPLAINED_SHARE = 0.6
FISTA_STEPS, REGULARIZATIONS = 300, (0.003, 0.008, 0.02)
PLOT = Path(__file__).parents[1] / "docs" / "images" / "detection.png"


class Trial:
    """Realistic scenes of one probe, from a seed that training does not use."""

    def __init__(self, setup: kb.Setup, count: int) -> None:
        self.setup, rng, tfm = setup, np.random.default_rng(2**37), kb.TFM(setup)
        self.fista = kb.BCFISTA(setup, FISTA_STEPS, engine="gram")
        self.operator = EchoOperator(self.fista.operator)
        self.scenes = [scenes.realistic_scene(setup, rng) for _ in range(count)]
        self.snr_db = rng.uniform(*scenes.REALISTIC_SNR_DB, count)
        self.envelopes, images, noise = [], [], []
        for scene, snr_db in zip(self.scenes, self.snr_db, strict=True):
            white = scenes.image_noise_level(setup, 0) * rng.standard_normal(
                setup.fmc_shape, np.float32
            )
            fmc = scene.capture(setup) + white * np.float32(10 ** (-snr_db / 20))
            self.envelopes.append(tfm(fmc))
            image, alone = self.operator.backproject(np.array([fmc, white]))
            images.append(image)
            noise.append(np.linalg.norm(self.operator.image(alone), axis=-1))
        self.backprojections, self.noise = np.array(images), np.array(noise)

    def outcomes(self, found: list[list[peaks.Peak]]) -> list[np.ndarray]:
        """For each range, (scene, flaws found and false calls)."""
        counts = np.zeros((len(RANGES_DB), len(found), 2))
        for (place, span), (index, scene) in itertools.product(
            enumerate(RANGES_DB), enumerate(self.scenes)
        ):
            tally = Tally(self.setup.wavelength)
            tally.add(scene, peaks.strongest_first(found[index], 0, span))
            counts[place, index] = tally.num_found, tally.num_false_calls
        return list(counts)

    def of_tfm(self) -> list[np.ndarray]:
        return [
            counts
            for floor in FLOORS
            for counts in self.outcomes(
                [peaks.envelope_peaks(each, self.setup, 40, floor) for each in self.envelopes]
            )
        ]

    def of_solver(self, solve) -> list[np.ndarray]:
        """With and without the peaks that the fit leaves, which `reconstruct` lists too."""
        operator, setup, outcomes = self.operator, self.setup, []
        maps = compiled(solve, setup.map_shape)(self.backprojections)
        images, strengths = operator.image(self.backprojections), operator.strength(maps)
        levels = peaks.noise_floor(images, maps, operator.fitted)
        left = np.linalg.norm(images - operator.fitted(maps), axis=-1)
        unfitted = left > UNEXPLAINED_SHARE * np.linalg.norm(images, axis=-1)
        for floor in FLOORS:
            fitted = sparse_peaks(strengths, images, setup, floor * levels, 40)
            missed = [
                [
                    peak
                    for peak in peaks.envelope_peaks(rest, setup, 40, floor)
                    if is_unfitted[peaks.nearest_pixel(setup, peak)]
                    and all(math.dist(peak[:2], other[:2]) > setup.wavelength for other in found)
                ]
                for rest, is_unfitted, found in zip(left, unfitted, fitted, strict=True)
            ]
            outcomes += self.outcomes(fitted) + self.outcomes(list(map(add, fitted, missed)))
        return outcomes

    def of_preset(self, name: str) -> list[np.ndarray]:
        """On BC-FISTA's Gram matrix, which takes long to build."""
        fista, update = self.fista, kb.from_preset(name, engine="none")
        overlap, gain = np.float32(fista.overlap), fista.gain

        def solve(backprojection):
            problem = fista.problem({"backprojection": backprojection})
            image = problem.image * overlap
            return gain * update.on_image(
                image, lambda maps: overlap * problem.normal(maps), overlap
            )

        return self.of_solver(solve)

    def noise_bound(self) -> float:
        """The flaws that a detector would find if each were alone, and its size and shape known."""
        summits = self.noise[self.noise == ndimage.maximum_filter(self.noise, (1, 3, 3))]
        threshold = np.sort(summits)[-round(FALSE_CALLS * len(self.scenes)) - 1]
        sizes = [
            np.abs(scene.strength[scene.flaw == flaw]).sum() * 10 ** (snr_db / 20)
            for scene, snr_db in zip(self.scenes, self.snr_db, strict=True)
            for flaw in np.unique(scene.flaw)
        ]
        return float(np.mean(stats.ncx2.sf(2 * threshold**2, 2, 2 * np.minimum(sizes, 30) ** 2)))


def compare(trial: Trial, axes) -> list[str]:
    def fista(weight: float) -> list[np.ndarray]:
        return trial.of_solver(lambda image: trial.fista.solve({"backprojection": image}, weight))

    methods = {
        "TFM": trial.of_tfm(),
        "BC-FISTA": [each for weight in REGULARIZATIONS for each in fista(weight)],
    }
    methods |= {name: trial.of_preset(name) for name in PRESETS}
    flaws = np.array([len(np.unique(scene.flaw)) for scene in trial.scenes])
    draws = np.random.default_rng(0).integers(len(flaws), size=(2000, len(flaws)))
    resampled = {}
    for name, settings in methods.items():
        found, false = np.mean(settings, axis=1).T
        order = np.argsort(false)
        best = 100 * np.maximum.accumulate(found[order]) / flaws.mean()
        axes.step([*false[order], false.max() + 1], [*best, best[-1]], where="post", label=name)
        allowed = false <= FALSE_CALLS
        chosen = settings[np.argmax(found * allowed)][:, 0] * allowed.any()
        resampled[name] = 100 * chosen[draws].sum(axis=1) / flaws[draws].sum(axis=1)
    resampled["lead"] = resampled[PRESETS[-1]] - resampled["BC-FISTA"]
    bound = 100 * trial.noise_bound()
    axes.plot(FALSE_CALLS, bound, "k_", markersize=14, label="bound set by the noise")
    return [
        *(f"{each.mean():.1f} ± {2 * each.std():.1f}" for each in resampled.values()),
        f"{bound:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=128, help="per probe")
    count = parser.parse_args().scenes
    figure = Figure(figsize=(13, 6), dpi=100, layout="constrained")
    panels = figure.subplots(2, 4, sharex=True, sharey=True).ravel()

    def row(path: Path, axes) -> list[str]:
        axes.set(title=path.stem, xlim=(0, 0.5), ylim=(50, 100))
        return [path.stem, *compare(Trial(kb.Setup.from_json(path.read_text()), count), axes)]

    header = ["probe", "TFM", "BC-FISTA", *PRESETS, "lead over BC-FISTA", "bound"]
    table(header, (row(*pair) for pair in zip(PROBES, panels, strict=False)))
    panels[-1].axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("false calls per scene")
    figure.supylabel("flaws found (%)")
    figure.savefig(PLOT)
