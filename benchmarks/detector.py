"""What the flaw detector finds with other solvers, and with fewer firings, on the corpus.

Prints tables of its card. Run `bclista corpus` first. It resumes if it is killed.
"""

import argparse
import json
import multiprocessing
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import corpus_picker as picker
import numpy as np
import scoring
from corpus import cases_of, results_folder
from corpus_tables import Scored, detected, detection, mean_error
from corpus_worker import quicken

import keras_bclista as kb
from keras_bclista import files
from keras_bclista.inspection.binding import bind
from keras_bclista.inspection.scan.frames import FrameWork, Scan
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.analysis import FrameAnalysis
from keras_bclista.io import formats, plain
from keras_bclista.models.active_set.scene import Fit
from keras_bclista.simulation.corpus import cache, instrument
from keras_bclista.simulation.corpus.frames import LabelledFrame
from keras_bclista.simulation.corpus.true_tfm import TrueTFM

FIRINGS = (64, 32, 16, 8, 4, 2, 1)
SOLVERS = ("BC-FISTA, 100 steps", "no solver")
STRONG_DB = 20


def inspected(path: Path, solvers: tuple[str, ...], num_firings: int | None = None) -> Iterator:
    """For each solver, the frame's rows. They share its survey."""
    case = json.loads(path.with_suffix(".json").read_text())
    capture = formats.open_capture(path, plain.Hints(None, None, None, None))
    capture = capture.with_firings(num_firings) if num_firings else capture
    part = case["drawing"] and kb.Part.model_validate(case["drawing"])
    options = Settings.checked(**case["options"], part=part)
    # The check of the velocity takes a third of the time, and changes no row.
    with mock.patch.object(FrameAnalysis, "best_velocity", return_value=None):
        survey, default = bind(capture, None, options, None, False)
    for solver in solvers:
        inspector = default
        if solver == "no solver":
            inspector.observe.solve = lambda scene: Fit(0 * scene.iq, scene.magnitude)
        elif solver:
            fista = kb.BCFISTA(default.solver.setup, 100, engine="none")
            inspector = kb.Inspector(fista, survey.setup, survey.search, survey.muting)
        flaws = [each.flaw for each in FrameWork(Scan(capture, survey), inspector, 1)(0).flaws]
        yield [[each.x_mm, each.z_mm, each.length_mm, 0, each.height_mm] for each in flaws]


def with_other_solvers(frame: Path) -> dict:
    return dict(zip(SOLVERS, inspected(frame, SOLVERS), strict=True))


def with_fewer_firings(frame: Path, corpus: Path) -> dict:
    """By the number of firings, our rows and the picker's candidates."""
    truth = json.loads(frame.with_suffix(".json").read_text())
    simulated = cache.load(corpus, truth["seed"])
    (setup, fmc, _), tfm = instrument.record(simulated, 0), TrueTFM(simulated.specimen)
    whole, found = formats.open_capture(frame, plain.Hints(None, None, None, None)), {}
    for count in (count for count in FIRINGS if count < setup.probe.num_elements):
        fired = np.unique(whole.with_firings(count).transmitters)
        few = setup.replace(firings=[kb.Firing.of_element(setup.probe, each) for each in fired])
        image = np.abs(tfm(few, fmc[..., fired]))
        try:
            (rows,) = inspected(frame, ("",), count)
        except kb.InputError:
            rows = []
        found[count] = rows, picker.candidates(LabelledFrame(few, fmc, truth, tfm, image))
    return found


def _kept(job: tuple) -> dict:
    path, work, *arguments = job
    if not path.exists():
        text = json.dumps(work(*arguments), default=float)
        with files.new_file(path) as partial:
            partial.write_text(text)
    return json.loads(path.read_text())


def scored(case: dict, rows: list[list[float]], peer: list[scoring.Row]) -> Scored:
    ours = [scoring.Row(complex(x, z), *rest) for x, z, *rest in rows]
    return Scored(case, {}, scoring.score(case, ours), scoring.score(case, peer))


def is_strong(flaw: dict, *_: object) -> bool:
    return bool(flaw["snr_db"] > STRONG_DB)


def print_solvers(cases: list[dict], default: list[list], others: list[dict]) -> None:
    def cells(rows: list[list]) -> list[str]:
        frames = [scored(case, each, []) for case, each in zip(cases, rows, strict=True)]
        errors = (mean_error(frames, "ours", f"{name}_errors") for name in ("position", "length"))
        return [*detection(frames, "ours"), *errors]

    by_solver = {"BC-LISTA": default, **{name: [each[name] for each in others] for name in SOLVERS}}
    scoring.table(
        ["solver", "found (%)", "false calls a frame", "position error", "crack length error"],
        ([name, *cells(rows)] for name, rows in by_solver.items()),
    )


def print_firings(cases: list[dict], default: list[list], thinned: list[dict]) -> None:
    def cells(count: int) -> list[str]:
        listed = [
            each.get(str(count), (rows, case["picker"]))
            for case, rows, each in zip(cases, default, thinned, strict=True)
        ]
        seen = [{**case, "picker": found} for case, (_, found) in zip(cases, listed, strict=True)]
        settings = picker.tuned_by_part(seen)
        frames = [
            scored(case, rows, picker.rows(found, settings[case["part"]]))
            for case, (rows, found) in zip(cases, listed, strict=True)
        ]
        return [
            cell
            for method in ("ours", "picker")
            for cell in (detected(frames, method, is_strong), detection(frames, method)[1])
        ]

    print(f"{sum(is_strong(flaw) for case in cases for flaw in case['flaws'])} strong flaws")
    print(f"in {len(cases)} frames\n")
    scoring.table(
        ["firings", "found (%)", "false calls a frame", "TFM: found (%)", "TFM: false calls"],
        ([str(count), *cells(count)] for count in FIRINGS),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("solvers", "firings"))
    parser.add_argument("--cache", type=Path, default=cache.default_folder())
    parser.add_argument("--out", type=Path, default=Path("out/corpus"), help="as in corpus.py")
    parser.add_argument("--jobs", type=int, default=1, help="processes at one time")
    parser.add_argument("--frames", type=int, nargs="+", default=[0, 2, 3], help="for solvers")
    parser.add_argument("--split", choices=("test", "validation"), default="test")
    given = parser.parse_args()
    folder, is_firings = given.out / "frames", given.study == "firings"
    cases = cases_of(
        given.cache, folder, given.split, range(400), [0] if is_firings else given.frames
    )
    cases = [case for case in cases if not is_firings or any(map(is_strong, case["flaws"]))]
    results = results_folder(Path(__file__).parents[1], given.out)
    if not all((results / f"{case['name']}.json").exists() for case in cases):
        parser.error("run benchmarks/corpus.py first, with the same --out")
    default = [json.loads((results / f"{case['name']}.json").read_text())["rows"] for case in cases]
    work, more = (with_fewer_firings, [given.cache]) if is_firings else (with_other_solvers, [])
    jobs = [
        (results / f"{name}.{given.study}", work, folder / f"{name}.mfmc", *more)
        for name in (case["name"] for case in cases)
    ]
    # A process keeps each frame's graphs, and grows.
    with multiprocessing.get_context("spawn").Pool(
        given.jobs, quicken, maxtasksperchild=40
    ) as pool:
        found = pool.map(_kept, jobs, chunksize=1)
    (print_firings if is_firings else print_solvers)(cases, default, found)


if __name__ == "__main__":
    main()
