"""Simulated scans through `bclista reconstruct`: a weld, corrosion, and a long run.

Prints the tables of docs/results.md.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import special
from scoring import table

import keras_bclista as kb
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.simulation import weld
from keras_bclista.simulation.flaws import Crack, Loss
from keras_bclista.simulation.phantom import DEMO_FLAWS, Phantom, demo_setup

BEAM_MM = 3.0  # the deviation of the beam's profile across the array's plane
RNG = np.random.default_rng(2**39)


def scanned(
    folder: Path, setup: kb.Setup, frames: Iterable[np.ndarray], count: int, *flags: str
) -> tuple[float, float]:
    """Frames 1 mm apart, with noise 20 dB down. Returns the command's seconds and peak GiB."""
    folder.mkdir(parents=True, exist_ok=True)
    noisy = (fmc + 0.1 * RNG.standard_normal(fmc.shape, np.float32) for fmc in frames)
    write_mfmc(path := folder / "scan.mfmc", setup, noisy, np.outer(range(count), [0, 1e-3, 0]))
    command = [sys.executable, "-m", "keras_bclista", "reconstruct", path, "--out", folder, *flags]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    seconds = time.perf_counter() - start
    path.unlink()
    if status:
        sys.exit(f"reconstruct failed on {folder.name}")
    return seconds, usage.ru_maxrss / 2**20


def clean(setup: kb.Setup, flaws=(), **shapes) -> np.ndarray:
    return next(Phantom(setup, flaws, snr_db=200, **shapes).frames())


def weld_scan(folder: Path) -> None:
    setup = weld.weld_setup()
    (pore,), (root, fusion) = weld.weld_flaws(setup)
    other = pore._replace(x_mm=pore.x_mm + 2, z_mm=pore.z_mm + 2.5, level_db=-6)
    flaws = [
        ("root crack", root, 20, 65),
        ("lack of fusion", fusion, 50, 110),
        ("slag line", pore, 140, 155),
        ("root crack", root, 180, 205),
        ("slag line", other, 235, 275),
    ]
    echoes = np.array(
        [
            clean(setup, cracks=[shape]) if isinstance(shape, Crack) else clean(setup, [shape])
            for _, shape, *_ in flaws
        ]
    )
    starts, ends = np.array([flaw[2:] for flaw in flaws]).T
    shares = (
        special.ndtr((y - starts) / BEAM_MM) - special.ndtr((y - ends) / BEAM_MM)
        for y in range(300)
    )
    frames = (np.tensordot(share.astype(np.float32), echoes, 1) for share in shares)
    scanned(folder, setup, frames, 300, "--thickness-mm", "12")
    with open(folder / "flaws.csv") as file:
        rows = list(csv.DictReader(file))

    def line(name: str, shape: tuple, start: int, end: int) -> list[str]:
        def distance(row: dict) -> float:
            middle = (int(row["first_frame"]) + int(row["last_frame"])) / 2
            place = complex(float(row["x_mm"]), float(row["z_mm"]))
            return abs(place - complex(*shape[:2])) + abs(middle - (start + end) / 2) / 10

        row = min(rows, key=distance)
        return [name, str(end - start), f"{float(row['scan_length_mm']):g}", row["kind"]]

    table(["flaw", "length (mm)", "read (mm)", "kind"], [line(*flaw) for flaw in flaws])
    outcome = json.loads((folder / "report.json").read_text())["outcome"]
    print(f"{len(rows)} rows in all, and the outcome is `{outcome}`\n")


def corrosion_scan(folder: Path, count: int = 40, wall_mm: float = 17) -> None:
    setup = demo_setup().replace(sampling=kb.Sampling(rate=25e6, num_samples=260))

    def pit(y: int, middle: float, length: float, depth: float) -> float:
        return depth * np.cos(np.pi * np.clip((y - middle) / length, -0.5, 0.5)) ** 2

    losses = [
        [Loss(-2, 12, pit(y, 14, 20, 1.5)), Loss(4, 8, pit(y, 32, 12, 0.8))] for y in range(count)
    ]
    scanned(folder, setup, (clean(setup, wall_mm=wall_mm, losses=each) for each in losses), count)
    with np.load(folder / "result.npz") as result:
        read, x = result["thickness_mm"], result["thickness_x_mm"]
    true = wall_mm - np.array(
        [sum(pit(x, loss.x_mm, loss.width_mm, loss.depth_mm) for loss in each) for each in losses]
    )
    errors = np.abs(read - true)[:, np.abs(x) < 0.4e3 * setup.probe.aperture]
    cells = [
        f"{np.isfinite(errors).mean():.0%}",
        f"{np.nanmean(errors):.2f}",
        f"{np.nanmax(errors):.2f}",
        f"{np.nanmin(read):.2f} ({true.min():.2f})",
    ]
    table(["mapped under the array", "mean error (mm)", "worst (mm)", "least (true)"], [cells])


def long_scan(folder: Path) -> None:
    setup = demo_setup()
    fmc = clean(setup, DEMO_FLAWS, wall_mm=28)

    def line(count: int) -> list[str]:
        seconds, peak = scanned(folder, setup, [fmc] * count, count)
        megabytes = (folder / "report.html").stat().st_size / 1e6
        return [str(count), f"{seconds:.0f}", f"{peak:.2f}", f"{megabytes:.1f}"]

    table(["frames", "seconds", "peak GiB", "page (MB)"], map(line, (100, 1000)))


if __name__ == "__main__":
    scans = {"weld": weld_scan, "corrosion": corrosion_scan, "long": long_scan}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(scans), help=", ".join(scans))
    parser.add_argument("--out", type=Path, default=Path("out/scans"))
    arguments = parser.parse_args()
    for name in arguments.names:
        scans[name](arguments.out / name)
