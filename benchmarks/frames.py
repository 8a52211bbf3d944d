"""What a frame costs beside a TFM image of the full matrix. Prints tables of docs/performance.md.

Run it on an idle machine. Each row runs in a process of its own.
"""

import argparse
import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from measured import cases
from scoring import table

import keras_bclista as kb

NUM_TURNS, FRAMES_PER_TURN = 5, 6
NOTCH = "aluminium_notch.mat"
STAGES = {
    "conditioning": ["condition"],
    "back wall": ["back_wall", "profile_wall"],
    "the pass": ["beamform"],
    "TFM from it": ["make_tfm"],
    "solver": ["solve"],
    "peaks and their significance": [
        "clutter_level",
        "find_peaks",
        "stray_wave_level",
        "weigh",
    ],
    "features": ["extract"],
    "sizing": ["size_flaws", "find_unexplained"],
}


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def scan(full: kb.Capture, num_firings: int | None = None, **region: object) -> dict:
    """One frame, repeated: from reading it to its flaws, in turns with the peer."""
    import peers

    from keras_bclista.inspection.binding import bind
    from keras_bclista.inspection.scan.frames import FrameWork, Scan
    from keras_bclista.inspection.settings import Settings

    used = full.with_firings(num_firings) if num_firings else full
    capture = replace(
        used, num_frames=100, positions=None, read_traces=lambda _: used.read_traces(0)
    )
    survey, inspector = bind(capture.part(range(1)), None, Settings.checked(**region), None, False)
    work = FrameWork(Scan(capture, survey), inspector, capture.num_frames)
    envelope, fmc = peers.tfm_envelope(survey.setup), np.ascontiguousarray(full.fmc().T)
    both = (
        lambda: list(work.over(range(FRAMES_PER_TURN))),
        lambda: [envelope(fmc) for _ in range(FRAMES_PER_TURN)],
    )
    work(0), envelope(fmc)
    ours, tfm = np.median([list(map(seconds, both)) for _ in range(NUM_TURNS)], 0) / FRAMES_PER_TURN
    return {
        "figure": f"{ours / tfm:.1f} x: {1e3 * ours:.0f} ms against {1e3 * tfm:.0f} ms",
        "profile": profile(inspector, capture, lambda: work(0)),
    }


def profile(inspector: kb.Inspector, capture: kb.Capture, frame: Callable[[], object]) -> list[str]:
    """Each stage as a graph of its own, in ms; the solver's rounds; and a whole frame alone."""
    import tensorflow as tf

    calls = []

    def record(owner: object, name: str, label: str) -> None:
        function = getattr(owner, name)

        def recorded(*values: object, **named: object) -> object:
            calls.append((label, tf.function(function, autograph=False), values, named))
            return function(*values, **named)

        setattr(owner, name, recorded)

    def best(work: Callable[[], object]) -> float:
        return 1e3 * min(seconds(work) for _ in range(5))

    def read() -> np.ndarray:
        return capture.folded(0, inspector.pairs.first, inspector.pairs.second)[0]

    whole = best(frame)
    record(inspector.observe.solve, "round", "round")
    for label, names in STAGES.items():
        for owner, name in itertools.product((inspector, inspector.observe), names):
            if hasattr(owner, name):
                record(getattr(owner, name), "call", label)
    inspector({"traces": read()[None]})
    made, times = list(calls), dict.fromkeys(STAGES, 0.0)
    for label, graph, values, named in made:
        if label in times:
            times[label] += best(lambda graph=graph, a=values, k=named: graph(*a, **k))
    rounds = sum(call[0] == "round" for call in made)
    return [f"{each:.0f}" for each in (best(read), *times.values(), whole, rounds)]


def notch(folder: Path, num_firings: int | None) -> dict:
    return scan(kb.read_capture(folder / NOTCH), num_firings)


def weld() -> dict:
    """64 elements on a wedge, and a root crack, a lack of fusion and a pore in 25 x 25 mm."""
    from keras_bclista.simulation.phantom import Crack, Flaw, Phantom
    from keras_bclista.simulation.weld import weld_setup

    setup = weld_setup(64, 25e-3)
    top = 1e3 * setup.medium.water_path
    cracks = [Crack(50, top + 23.5, 3, 90), Crack(58, top + 14, 4, 55)]
    with tempfile.TemporaryDirectory() as folder:
        Phantom(setup, [Flaw(45, top + 16)], cracks=cracks).save(Path(folder, "weld.mfmc"))
        capture = kb.read_capture(Path(folder, "weld.mfmc"))
        return scan(capture, thickness_mm=25, x_range_mm=(37.5, 62.5), depth_range_mm=(1, 26))


def command(*arguments: object) -> tuple[float, float]:
    """Its seconds, and its peak in GiB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def large_field(folder: Path) -> dict:
    importing, _ = command("-c", "import keras")
    with tempfile.TemporaryDirectory() as out:
        flags = folder / "blocks" / "side_wall.mat", "--no-wall", "--out", out
        total, peak = command("-m", "keras_bclista", "reconstruct", *flags)
    ratio = f"{total / importing:.1f} x: {total:.0f} s against {importing:.1f} s"
    return {"figure": f"{ratio}; {peak:.1f} GiB"}


def onnx_size(folder: Path, name: str) -> dict:
    (case,) = (case for case in cases() if case["file"] == name)
    capture = kb.read_capture(folder / name, **case["settings"])
    with tempfile.TemporaryDirectory() as out:
        inspector = kb.build_inspector(capture, **case["options"])
        path = kb.export_model(inspector, Path(out, "model.onnx"), indications=True)
        return {"figure": f"{path.stat().st_size / 1e6:.0f} MB"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("--rows", type=int, nargs="+", help="only these, counted from 0")
    folder, wanted = vars(parser.parse_args()).values()
    rows = [
        ("each further frame of the notch", "2.5 x", notch, folder, None),
        ("the same with 8 firings", "1.5 x", notch, folder, 8),
        ("a weld in three views", "3 x", weld),
        ("`side_wall.mat --no-wall`, the whole command", "6 x; 3 GiB", large_field, folder),
        ("the ONNX file of the notch", "78 MB", onnx_size, folder, NOTCH),
        ("the ONNX file of `wave/weld.npz`", "476 MB", onnx_size, folder, "wave/weld.npz"),
    ]
    results = {}
    for name, target, work, *arguments in (rows[at] for at in wanted or range(len(rows))):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results[name] = {"target": target, **pool.apply(work, arguments)}
    table(
        ["work", "target", "measured"],
        ([name, each["target"], each["figure"]] for name, each in results.items()),
    )
    table(
        ["ms", "reading", *STAGES, "all, with the flaws", "rounds"],
        ([name, *each["profile"]] for name, each in results.items() if "profile" in each),
    )


if __name__ == "__main__":
    main()
