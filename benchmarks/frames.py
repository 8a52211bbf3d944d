"""What each main job costs, beside a TFM image or an import. Prints tables of docs/results.md.

Run it on an idle machine. Each row runs in a process of its own.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
from scoring import table
from speed import measure

import keras_bclista as kb
from keras_bclista.simulation.phantom import Crack, Flaw, Phantom

NUM_TURNS = 5
FRAMES_PER_TURN = 6
NOTCH = "aluminium_notch.mat"
SOUND = "blocks/clean_15mhz.mat"

Work = Callable[[], object]


def in_turns(ours: Work, peer: Work, num_turns: int = NUM_TURNS) -> np.ndarray:
    """The median seconds of each."""
    return np.median([[cases.timed(work)[1] for work in (ours, peer)] for _ in range(num_turns)], 0)


def beside_tfm(ours: Work, setup: kb.Setup, fmc: np.ndarray) -> str:
    """`ours` does `FRAMES_PER_TURN` frames."""
    import peers

    envelope = peers.tfm_envelope(setup)
    data = np.ascontiguousarray(fmc.T)
    envelope(data)
    seconds = in_turns(ours, lambda: [envelope(data) for _ in range(FRAMES_PER_TURN)])
    own, tfm = 1e3 * seconds / FRAMES_PER_TURN
    return f"{own / tfm:.1f} x TFM: {own:.0f} ms against {tfm:.0f} ms"


def scan(full: kb.Capture, num_firings: int = 0, **region: object) -> dict:
    """One frame, repeated: from reading it to its flaws."""
    from stages import stage_times

    from keras_bclista.inspection.binding import bind
    from keras_bclista.inspection.scan.frames import FrameWork, Scan
    from keras_bclista.inspection.settings import Settings

    used = full.with_firings(num_firings) if num_firings else full
    capture = replace(
        used, num_frames=100, positions=None, read_traces=lambda _: used.read_traces(0)
    )
    survey, inspector = bind(capture.part(range(1)), None, Settings.checked(**region), None, False)
    work = FrameWork(Scan(capture, survey), inspector, capture.num_frames)
    _, first = cases.timed(lambda: work(0))
    figure = beside_tfm(lambda: list(work.over(range(FRAMES_PER_TURN))), survey.setup, full.fmc())
    stages = stage_times(inspector, capture)
    return {"figure": f"{figure}; the first takes {first:.0f} s", "stages": stages}


def measured(path: Path, num_firings: int = 0) -> dict:
    return scan(kb.read_capture(path), num_firings)


def weld() -> dict:
    """64 elements on a wedge, and a root crack, a lack of fusion and a pore in 25 x 25 mm."""
    from keras_bclista.simulation.weld import weld_setup

    setup = weld_setup(64, 25e-3)
    top = 1e3 * setup.medium.water_path
    cracks = [Crack(50, top + 23.5, 3, 90), Crack(58, top + 14, 4, 55)]
    with tempfile.TemporaryDirectory() as folder:
        Phantom(setup, [Flaw(45, top + 16)], cracks=cracks).save(Path(folder, "weld.mfmc"))
        capture = kb.read_capture(Path(folder, "weld.mfmc"))
        return scan(capture, thickness_mm=25, x_range_mm=(37.5, 62.5), depth_range_mm=(1, 26))


def beside_import(*arguments: object) -> str:
    def python(*given: object) -> Work:
        command = [sys.executable, *map(str, given)]
        return lambda: subprocess.run(command, capture_output=True, check=True)

    own, keras = in_turns(python("-m", "keras_bclista", *arguments), python("-cimport keras"), 3)
    return f"{own / keras:.1f} x the import: {own:.0f} s against {keras:.1f} s"


def command(folder: Path) -> dict:
    with tempfile.TemporaryDirectory() as out:
        return {"figure": beside_import("reconstruct", folder / NOTCH, "--out", out)}


def export(folder: Path) -> dict:
    with tempfile.TemporaryDirectory() as out:
        path = Path(out, "notch.onnx")
        flags = "--setup", folder / NOTCH, "--flaws", "--out", path
        figure = beside_import("export", "bclista_universal_v2", *flags)
        return {"figure": f"{path.stat().st_size / 1e6:.0f} MB, in {figure}"}


def paper() -> dict:
    import tensorflow as tf

    setup, _, fmc = cases.scene("64")
    graph = tf.function(kb.BCLISTA(setup, 5), autograph=False)
    frame = tf.constant(fmc)
    graph(frame)
    return {
        "figure": beside_tfm(lambda: [graph(frame) for _ in range(FRAMES_PER_TURN)], setup, fmc[0])
    }


def case(name: str) -> dict:
    figures = measure(*name.split())
    return {"figure": f"{figures['warm']:.2g} s, {figures['peak_gib']:.1f} GiB"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("--rows", type=int, nargs="+", help="only these, counted from 0")
    folder, wanted = vars(parser.parse_args()).values()
    rows = [
        ("each further frame of the notch", measured, folder / NOTCH),
        ("the notch with 8 firings", measured, folder / NOTCH, 8),
        ("a frame of sound metal", measured, folder / SOUND),
        ("a weld in three views", weld),
        ("the whole command on the notch", command, folder),
        ("its export with `--flaws`", export, folder),
        ("the paper's problem, 5 layers", paper),
        ("256 elements, 5 layers", case, "ours lista5 auto 256"),
        ("a step of the paper's recipe on `conv`, 64 elements", case, "training conv 64"),
        ("a step of the universal recipe, 8 scenes", case, "universal_training"),
    ]
    results = {}
    for name, work, *arguments in (rows[at] for at in wanted or range(len(rows))):
        start = time.perf_counter()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[name] = pool.submit(work, *arguments).result()
        print(f"{time.perf_counter() - start:.0f} s: {name}: {results[name]}", file=sys.stderr)
    table(["work", "cost"], ([name, each["figure"]] for name, each in results.items()))
    if stages := {name: each["stages"] for name, each in results.items() if each.get("stages")}:
        table(
            ["ms", *next(iter(stages.values()))],
            ([name, *(f"{ms:.0f}" for ms in each.values())] for name, each in stages.items()),
        )


if __name__ == "__main__":
    main()
