"""Scores TFM, the bare solvers and `reconstruct` on crowded scenes of measured echoes.

Prints the table of docs/results.md. It resumes if it is killed.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import scoring
from corpus import results_folder
from corpus_worker import quicken
from crowded_scenes import CROWDINGS, HALVES, Scenes, scenes_of
from scipy import ndimage

import keras_bclista as kb
from keras_bclista.models.active_set.scene import Fit
from keras_bclista.models.active_set.solver import ActiveSetSolver
from keras_bclista.physics.rays import sensitivity

PRESETS = {"BC-LISTA v2": "bclista_universal_v2", "BC-LISTA v3": "bclista_universal_v3"}
_FOR_CROWDS = {"model": "bclista_universal_v3", "detector": "flaw_detector_v2"}
INSPECTIONS = {
    "`reconstruct`": {},
    "`reconstruct`, no solver": {},
    "`flaw_detector_v2`": _FOR_CROWDS,
    "`flaw_detector_v2`, no solver": _FOR_CROWDS,
}
METHODS = ("TFM", "BC-FISTA", *PRESETS, *INSPECTIONS)
FALSE_CALLS = 0.1  # in a scene
_FISTA_STEPS = 150
_BLUR_PIXELS = 0.8
LISTING = {"dynamic_range_db": 32, "min_probability": 0.05}  # so that a threshold can be chosen
_RESAMPLES = 2000
Rows = list[list[float]]  # x and z in mm, and what a threshold is set on


def picked(image: np.ndarray, setup: kb.Setup) -> Rows:
    """The local maxima, with their fraction of the highest."""
    is_peak = (image == ndimage.maximum_filter(image, 3)) & (image > image.max() / 100)
    x, z = 1e3 * setup.grid.x, 1e3 * setup.grid.z
    return [[x[j], z[i], image[i, j] / image.max()] for i, j in np.argwhere(is_peak)]


def images_of(method: str, capture: kb.Capture, region: dict) -> tuple[np.ndarray, kb.Setup]:
    """(frame, z, x), by TFM or a bare solver."""
    condition = kb.layers.Condition.for_capture(capture, **region)
    setup = condition.output_setup
    frames = np.asarray(condition(np.array([*map(capture.fmc, range(capture.num_frames))])))
    if method == "TFM":
        return np.array([*map(kb.TFM(setup), frames)]), setup
    is_fista = method == "BC-FISTA"
    solver = kb.BCFISTA(setup, _FISTA_STEPS) if is_fista else kb.from_preset(PRESETS[method], setup)
    maps = np.linalg.norm(solver.predict(frames, verbose=0), axis=-1) * sensitivity(setup)
    return ndimage.gaussian_filter(maps, _BLUR_PIXELS, axes=(1, 2)), setup


def rows_of(method: str, capture: kb.Capture, region: dict) -> list[Rows]:
    """For each frame."""
    if method in INSPECTIONS:
        return _reconstructed(capture, region | INSPECTIONS[method], "no solver" not in method)
    images, setup = images_of(method, capture, region)
    return [picked(image, setup) for image in images]


def _reconstructed(capture: kb.Capture, options: dict, has_solver: bool) -> list[Rows]:
    def no_map(_, scene):
        return Fit(0 * scene.iq, scene.magnitude)

    call = ActiveSetSolver.call if has_solver else no_map
    with mock.patch.object(ActiveSetSolver, "call", call):
        result = kb.reconstruct(capture, **LISTING, **options)
    return [
        [[row.x_mm, row.z_mm, row.probability] for row in result.flaws if row.first_frame == frame]
        for frame in range(capture.num_frames)
    ]


def counts(cases: list[dict], rows: list[Rows], threshold: float) -> np.ndarray:
    """(scene, 3): the copies, those found, and the false calls."""

    def scored(case: dict, own: Rows) -> list[int]:
        places = np.array([1e-3 * complex(x, z) for x, z, level in own if level >= threshold])
        score = scoring.score(case, [scoring.Row(at, 0, 0) for at in case["cell"].counted(places)])
        return [score.flaws, len(score.found), len(score.false_calls)]

    return np.array([scored(*each) for each in zip(cases, rows, strict=True)])


def at_equal_false_calls(cases: list[dict], rows: list[Rows]) -> np.ndarray:
    """The `counts` at the lowest threshold that keeps to `FALSE_CALLS`."""
    levels = np.append(np.unique([row[2] for own in rows for row in own]), np.inf)
    low, high = 0, len(levels) - 1
    while low < high:
        middle = (low + high) // 2
        if counts(cases, rows, levels[middle])[:, 2].mean() <= FALSE_CALLS:
            high = middle
        else:
            low = middle + 1
    return counts(cases, rows, levels[low])


def found(table: np.ndarray) -> str:
    """In %, with a 95 % interval from resampling the scenes."""
    drawn = table[np.random.default_rng(0).integers(len(table), size=(_RESAMPLES, len(table)))]
    low, high = np.quantile(100 * drawn[..., 1].sum(1) / drawn[..., 0].sum(1), [0.025, 0.975])
    return f"{100 * table[:, 1].sum() / table[:, 0].sum():.0f} ({low:.0f} to {high:.0f})"


def kept_rows(out: Path, scenes: Scenes, firings: int, method: str) -> list[Rows]:
    path = out / f"{scenes.name} {len(scenes.cases)} {firings} {METHODS.index(method)}.json"
    if not path.exists():
        capture = scenes.capture.with_firings(firings) if firings else scenes.capture
        path.write_text(json.dumps(rows_of(method, capture, scenes.region), default=float))
    return json.loads(path.read_text())


def lines(given: argparse.Namespace, crowding: str) -> Iterator[list[str]]:
    every = list(scenes_of(given.folder, given.half, crowding, given.scenes))
    cases = [case for scenes in every for case in scenes.cases]
    (out := results_folder(Path(__file__).parents[1], given.out) / crowding).mkdir(exist_ok=True)
    for firings in given.firings:
        cells = [crowding, str(firings or "all")]
        for method in given.methods:
            rows = [kept_rows(out, scenes, firings, method) for scenes in every]
            if method in INSPECTIONS:
                table = at_equal_false_calls(cases, [frame for own in rows for frame in own])
            else:  # a peer gets the best threshold for each reflector
                own_cases = (scenes.cases for scenes in every)
                table = np.concatenate([*map(at_equal_false_calls, own_cases, rows)])
            cells.append(found(table))
        yield cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("--half", choices=HALVES, default="reserved")
    parser.add_argument("--crowding", choices=CROWDINGS, nargs="+", default=list(CROWDINGS))
    parser.add_argument("--firings", type=int, nargs="+", default=[0, 4, 1], help="0 is all")
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=list(METHODS))
    parser.add_argument("--scenes", type=int, default=24, help="of each capture")
    parser.add_argument("--out", type=Path, default=Path("out/crowded"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    quicken()
    rows = (line for crowding in given.crowding for line in lines(given, crowding))
    scoring.table(["scenes", "firings", *given.methods], rows)


if __name__ == "__main__":
    main()
