"""Scores any version of `reconstruct`, and a TFM peak picker, on the corpus.

Prints the tables of docs/results.md. Run `bclista corpus` first. It resumes if it is killed.
"""

import argparse
import csv
import hashlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import corpus_picker as picker
import scoring
from corpus_plot import save_plot
from corpus_tables import Scored, print_tables

from keras_bclista import files
from keras_bclista.simulation.corpus import cache
from keras_bclista.simulation.corpus.frames import frames_of
from keras_bclista.simulation.corpus.specimens import SPLITS, split_of

HERE = Path(__file__).parent
_FRAMES_PER_PROCESS = 40  # a process keeps each frame's graphs, and grows


def cases_of(
    corpus: Path, folder: Path, split: str, seeds: range, indices: list[int]
) -> list[dict]:
    """Each frame's truth, with the picker's candidates. The frames are written to `folder`."""
    paths = []
    for seed in (seed for seed in seeds if split_of(seed) == split):
        wanted = {index: folder / f"{seed:05}_{index}.json" for index in indices}
        if missing := [index for index, path in wanted.items() if not path.exists()]:
            for frame in frames_of(corpus, seed, missing):
                found = json.loads(json.dumps(picker.candidates(frame), default=float))
                frame._replace(truth={**frame.truth, "picker": found}).save(folder)
        paths += wanted.values()
    return [json.loads(path.read_text()) for path in paths]


def results_folder(source: Path, out: Path) -> Path:
    """Named by a checksum of the code and the presets in the checkout `source`."""
    sources = sorted((source / "keras_bclista").rglob("*.py"))
    weights = sorted((source / "saved_models").rglob("*.h5"))
    checksums = "".join(files.checksum(path) for path in [*sources, *weights])
    (folder := out / hashlib.sha256(checksums.encode()).hexdigest()[:12]).mkdir(exist_ok=True)
    return folder


def reconstructed(
    cases: list[dict], frames: Path, source: Path, out: Path, jobs: int, **choices: str
) -> list[dict]:
    """By the code in the checkout `source`. `choices` name a `model` or a `detector`."""
    out = results_folder(source, out) / " ".join(Path(name).name for name in choices.values())
    out.mkdir(exist_ok=True)
    results = [out / f"{case['name']}.json" for case in cases]
    missing = [str(frames / f"{path.stem}.mfmc") for path in results if not path.exists()]

    def run(start: int) -> None:
        subprocess.run(
            [sys.executable, HERE / "corpus_worker.py", out, json.dumps(choices)],
            input="\n".join(missing[start : start + _FRAMES_PER_PROCESS]),
            text=True,
            env={**os.environ, "PYTHONPATH": str(source), "TF_CPP_MIN_LOG_LEVEL": "3"},
            check=True,
        )

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run, range(0, len(missing), _FRAMES_PER_PROCESS)))
    return [json.loads(path.read_text()) for path in results]


def save_scores(path: Path, frames: list[Scored]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            [
                "frame",
                "part",
                "firings",
                "outcome",
                "visible",
                "found",
                "false_calls",
                "wall_right",
                "tfm_found",
                "tfm_false_calls",
            ]
        )
        for frame in frames:
            case, counts = (
                frame.case,
                [[len(each.found), len(each.false_calls)] for each in frame[2:]],
            )
            wall = int(frame.wall_error < 0.5) if case["wall_is_visible"] else ""
            described = [case["name"], case["part"], case["firings"], frame.listed["outcome"]]
            writer.writerow([*described, frame.ours.flaws, *counts[0], wall, *counts[1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=sorted({*SPLITS}), default="test")
    parser.add_argument("--count", type=int, default=400, help="of the specimens in all splits")
    parser.add_argument("--start", type=int, default=0, help="their first seed")
    parser.add_argument(
        "--frames",
        type=int,
        nargs="+",
        default=[0, 2, 3],
        help="default: one of each kind of firings",
    )
    parser.add_argument("--source", type=Path, default=HERE.parent, help="the checkout to score")
    parser.add_argument("--model", help="default: that of reconstruct")
    parser.add_argument("--detector", help="default: that of reconstruct")
    parser.add_argument("--cache", type=Path, default=cache.default_folder())
    parser.add_argument("--out", type=Path, default=Path("out/corpus"), help="frames and results")
    parser.add_argument("--jobs", type=int, default=1, help="processes at one time")
    parser.add_argument("--scores", type=Path, help="a CSV file for each frame's counts")
    parser.add_argument("--plot", type=Path, help="a picture of detection against false calls")
    given = parser.parse_args()
    folder = given.out / "frames"
    seeds = range(given.start, given.start + given.count)
    cases = cases_of(given.cache, folder, given.split, seeds, given.frames)
    choices = {name: vars(given)[name] for name in ("model", "detector") if vars(given)[name]}
    results = reconstructed(cases, folder, given.source.resolve(), given.out, given.jobs, **choices)
    settings = picker.tuned_by_part(cases)
    frames = [
        Scored(
            case,
            listed,
            scoring.score(
                case, [scoring.Row(complex(x, z), *rest) for x, z, *rest in listed["rows"]]
            ),
            scoring.score(case, picker.rows(case["picker"], settings[case["part"]])),
        )
        for case, listed in zip(cases, results, strict=True)
    ]
    print_tables(frames)
    if given.plot:
        save_plot(given.plot, frames)
    if given.scores:
        save_scores(given.scores, frames)


if __name__ == "__main__":
    main()
