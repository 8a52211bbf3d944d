"""Indications held against the scene that caused them."""

from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB, Peak, strongest_first
from keras_bclista.layers.peak_reader import PeakReader
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.scenes import Scene

_MATCH_WAVELENGTHS = 0.5
_MAX_PEAKS = 512  # a scene has some tens


def sparse_peaks(
    strengths: np.ndarray,
    images: np.ndarray,
    setup: Setup,
    floors: np.ndarray,
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
) -> list[list[Peak]]:
    """For each frame, the centroid and the summed magnitude of each cluster in its sparse map.

    Both `strengths` and their back-projected `images` are (frame, z, x, channels). A cluster must
    pass the frame's floor in the image too, as many small fits to noise can add up to a large one.
    """
    strength, image = (np.float32(np.linalg.norm(each, axis=-1)) for each in (strengths, images))
    read = PeakReader(setup, _MAX_PEAKS)
    clusters = read(strength)
    beneath = np.asarray(read.around(image, clusters.pixel)) * (np.asarray(clusters.members) > 0)
    rows = np.stack([clusters.x, clusters.z, clusters.total], axis=-1)
    return [
        strongest_first(
            [Peak(*row) for row in found[top > floor].tolist()], floor, dynamic_range_db
        )
        for found, top, floor in zip(rows, beneath.max(axis=-1), floors, strict=True)
    ]


@dataclass
class Tally:
    """Counts over many scenes. An indication finds at most one flaw, within half a wavelength."""

    wavelength: float
    num_scenes: int = 0
    num_flaws: int = 0
    num_found: int = 0
    num_false_calls: int = 0
    position_errors: dict[tuple[int, int], float] = field(default_factory=dict)  # by (scene, flaw)

    def add(self, scene: Scene, peaks: list[Peak]) -> np.ndarray:
        """Count one scene, and return whether each of its flaws was found."""
        flaws, sizes = np.unique(scene.flaw, return_counts=True)
        x, z = np.array([peak[:2] for peak in peaks]).reshape(-1, 2).T
        to_scatterers = np.hypot(scene.x[:, None] - x, scene.z[:, None] - z)
        distance = np.array([to_scatterers[scene.flaw == flaw].min(axis=0) for flaw in flaws])
        distance = distance.reshape(len(flaws), len(peaks))
        near = distance <= _MATCH_WAVELENGTHS * self.wavelength
        cost = np.where(near, distance / self.wavelength, 1e3)
        rows, columns = optimize.linear_sum_assignment(cost)
        rows, columns = rows[near[rows, columns]], columns[near[rows, columns]]

        # A crack may rightly show as several indications, and has no single position.
        accounted = np.array(near[sizes > 1].any(axis=0))
        accounted[columns] = True
        self.num_scenes += 1
        self.num_flaws += len(flaws)
        self.num_found += len(rows)
        self.num_false_calls += int(np.sum(~accounted))
        for row, column in zip(rows, columns, strict=True):
            if sizes[row] == 1:
                self.position_errors[self.num_scenes, int(row)] = distance[row, column]
        return np.isin(np.arange(len(flaws)), rows)

    @property
    def detection_rate(self) -> float:
        return self.num_found / self.num_flaws if self.num_flaws else float("nan")

    @property
    def false_calls_per_scene(self) -> float:
        return self.num_false_calls / self.num_scenes

    def position_error(self, among: Container[tuple[int, int]] | None = None) -> float:
        """The mean distance from a point flaw that was found to its indication."""
        errors = [
            error for key, error in self.position_errors.items() if among is None or key in among
        ]
        return float(np.mean(errors)) if errors else float("nan")

    @property
    def f1_score(self) -> float:
        return 2 * self.num_found / max(self.num_found + self.num_flaws + self.num_false_calls, 1)


@dataclass
class Method:
    """One row of a comparison, and its running counts."""

    name: str
    tally: Tally
    dynamic_range_db: float = DYNAMIC_RANGE_DB
    regularization: float | None = None
    errors: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)

    def add(
        self,
        scenes: list[Scene],
        found: list[list[Peak]],
        truth: np.ndarray,
        maps: np.ndarray | None,
    ) -> None:
        for scene, candidates in zip(scenes, found, strict=True):
            self.tally.add(scene, strongest_first(candidates, 0, self.dynamic_range_db))
        if maps is not None:
            self.errors += np.sum((maps - truth) ** 2, axis=(1, 2, 3)).tolist()
            self.energies += np.sum(truth**2, axis=(1, 2, 3)).tolist()

    def nmse_db(self) -> tuple[float, float]:
        """(median over the scenes that are not empty, pooled)"""
        errors, energies = np.array(self.errors) + 1e-30, np.array(self.energies)
        if not energies.any():
            return np.nan, np.nan
        median = np.median(errors[energies > 0] / energies[energies > 0])
        return float(10 * np.log10(median)), float(10 * np.log10(errors.sum() / energies.sum()))
