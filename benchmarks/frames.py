"""What a measured frame costs, beside its TFM image. Prints a table of docs/performance.md.

Run it on an idle machine. Each row runs in a process of its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import keras_bclista as kb

NUM_FRAMES = 16


def peak_gib(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 2**20


def scan(capture: kb.Capture, num_frames: int = NUM_FRAMES, **settings: object) -> dict:
    """The time that each frame adds, from reading it to its flaws, with one frame repeated."""
    import peers

    ends = []
    repeated = replace(
        capture, num_frames=num_frames, positions=None, read_traces=lambda _: capture.read_traces(0)
    )
    start = time.perf_counter()
    result = kb.reconstruct(
        repeated, progress=lambda *_: ends.append(time.perf_counter()), **settings
    )
    figures = {"total": time.perf_counter() - start, "gib": peak_gib()}
    figures["frame"] = float(np.median(np.diff(ends[1:-1])))
    envelope, data = peers.tfm_envelope(result.setup), np.ascontiguousarray(capture.fmc().T)
    times = []
    for _ in range(22):
        start = time.perf_counter()
        envelope(data)
        times.append(time.perf_counter() - start)
    pixels = result.tfm[0].size * len(result.views)
    return {**figures, "tfm": float(np.median(times[2:])), "pixels": pixels}


def measured(path: str, settings: str = "{}", num_frames: str = str(NUM_FRAMES)) -> dict:
    return scan(kb.read_capture(path), int(num_frames), **json.loads(settings))


def weld() -> dict:
    """64 elements on a wedge, and a root crack, a lack of fusion and a pore in 25 x 25 mm."""
    from keras_bclista.phantoms.phantom import Crack, Flaw, Phantom
    from keras_bclista.phantoms.weld import weld_setup

    setup = weld_setup(64, 25e-3)
    top = 1e3 * setup.medium.water_path
    cracks = [Crack(50, top + 23.5, 3, 90), Crack(58, top + 14, 4, 55)]
    with tempfile.TemporaryDirectory() as folder:
        Phantom(setup, [Flaw(45, top + 16)], cracks=cracks).save(Path(folder, "weld.mfmc"))
        capture = kb.read_capture(Path(folder, "weld.mfmc"))
        return scan(capture, thickness_mm=25, x_range_mm=(37.5, 62.5), depth_range_mm=(1, 26))


def crowded(kind: str, settings: str) -> dict:
    """200 reflectors over 12 dB under 64 elements, or two flaws in grain under 32."""
    from keras_bclista.phantoms.phantom import Flaw, Phantom, demo_setup

    setup, rng = demo_setup(), np.random.default_rng(0)
    if kind == "reflectors":
        setup = setup.replace(probe=kb.Probe(num_elements=64, pitch=0.3e-3, element_width=0.25e-3))
    flaws = [Flaw(-4, 14), Flaw(5, 18)]
    if kind == "reflectors":
        flaws = [Flaw(*row) for row in rng.uniform([-15, 6, -12], [15, 36, 0], (200, 3))]
    phantom = Phantom(
        setup,
        flaws,
        **({"wall_mm": 22, "effects": ["grain"]} if kind == "grain" else {"wall_mm": 40}),
    )
    geometry = {
        "pitch_mm": 1e3 * setup.probe.pitch,
        "sampling_mhz": 25,
        "velocity": 5900,
        "frequency_mhz": 5,
    }
    capture, reconstruct = kb.read_capture(next(phantom.frames()), **geometry), kb.reconstruct
    start = time.perf_counter()
    result = reconstruct(capture, **json.loads(settings))
    figures = {"total": time.perf_counter() - start}
    for name, rows in [("indications", result.indications), ("flaws", result.flaws)]:
        places = np.reshape([(row.x_mm, row.z_mm) for row in rows], (-1, 1, 2))
        near = np.linalg.norm(places - np.array(flaws)[:, :2], axis=2) < 0.6
        figures[name] = f"{near.any(0).sum()} of {len(flaws)}, and {(~near.any(1)).sum()} others"
    return figures


def command(*arguments: str) -> dict:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return {"total": time.perf_counter() - start, "gib": peak_gib(resource.RUSAGE_CHILDREN)}


def measure(*case: object) -> dict:
    arguments = [json.dumps(part) if isinstance(part, dict) else str(part) for part in case]
    run = subprocess.run(
        [sys.executable, __file__, "--case", *arguments], capture_output=True, text=True
    )
    if run.returncode:
        raise SystemExit(f"{case} failed: {run.stderr[-2000:]}")
    return json.loads(run.stdout)


def frame_row(label: str, row: dict) -> None:
    times = f"{1e3 * row['frame']:.0f} ms | {1e3 * row['tfm']:.0f} ms"
    print(
        f"| {label} | {row['pixels']:,} | {times} | {row['frame'] / row['tfm']:.1f} x "
        f"| {row['total']:.0f} s | {row['gib']:.2f} |",
        flush=True,
    )


def main(small: Path, large: list[Path]) -> None:
    print("| scan | pixels | each further frame | its TFM | ratio | whole scan | peak GiB |")
    print("|---|---|---|---|---|---|---|")
    name = f"`{small.name}`"
    frame_row(f"{name}, {NUM_FRAMES} frames", measure("measured", small))
    frame_row(f"{10 * NUM_FRAMES} frames", measure("measured", small, {}, 10 * NUM_FRAMES))
    frame_row("100 steps of BC-FISTA", measure("measured", small, {"model": "fista"}))
    frame_row("`--exact`, 12 frames", measure("measured", small, {"exact": True}, 12))
    tenth = {"x_range_mm": (0, 12.6), "z_range_mm": (13, 26.4)}
    frame_row("a tenth of the region", measure("measured", small, tenth))
    frame_row("a weld in three views", measure("weld"))

    print("\n| one simulated frame | survey to flaws | within 0.6 mm: indications | flaws |")
    print("|---|---|---|---|")
    for kind, label in [("reflectors", "200 reflectors"), ("grain", "two flaws in grain")]:
        for exact in (False, True):
            row = measure("crowded", kind, {"exact": exact})
            cells = [label + ", `--exact`" * exact, f"{row['total']:.1f} s"]
            print(f"| {' | '.join([*cells, row['indications'], row['flaws']])} |", flush=True)

    print(
        '\n| whole command | time | over `python -c "import keras"` | peak GiB |\n|---|---|---|---|'
    )
    with tempfile.TemporaryDirectory() as folder:
        for path in large:
            importing = measure("command", "-c", "import keras")["total"]
            row = measure("command", "-m", "keras_bclista", "reconstruct", path, "--out", folder)
            ratio = f"{row['total'] / importing:.1f} x {importing:.1f} s"
            print(f"| `{path.name}` | {row['total']:.1f} s | {ratio} | {row['gib']:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("small", type=Path, help="a contact capture, to be repeated as a scan")
        parser.add_argument("large", type=Path, nargs="*", help="captures for the whole command")
        main(**vars(parser.parse_args()))
