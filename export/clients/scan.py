"""What the clients share: a scan goes through in pieces, so its length does not matter."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

Outputs = dict[str, np.ndarray]
FRAMES_AT_ONCE = 2


class Busy(RuntimeError):
    """A failure that may pass: a full queue, a server that is starting, or no answer in time."""


def in_pieces(
    send: Callable[[np.ndarray], Outputs],
    fmc: np.ndarray,
    retries: int = 0,
    size: int = FRAMES_AT_ONCE,
) -> Iterator[Outputs]:
    for start in range(0, len(fmc), size):
        for attempt in range(retries + 1):
            try:
                outputs = send(fmc[start : start + size])
                break
            except Busy:
                if attempt == retries:
                    raise
                time.sleep(min(0.5 * 2**attempt, 30))
        yield outputs


def require_shape(fmc: np.ndarray, expected: Sequence[int] | None) -> None:
    """`expected` is the model's input shape, if the server tells it."""
    if expected and tuple(fmc.shape[1:]) != tuple(expected[1:]):
        raise RuntimeError(
            f"the model takes frames of (time, receiver, transmitter) = {tuple(expected[1:])}, "
            f"not {fmc.shape[1:]}"
        )


class Frames:
    """A `.npy` file that is mapped anew for each piece, so that what was read is given back."""

    def __init__(self, path: str) -> None:
        self.path, self.shape = path, self._mapped(path).shape
        if len(self.shape) != 4:
            raise ValueError(f"{self.shape} is not (frame, time, receiver, transmitter)")

    @staticmethod
    def _mapped(path: str) -> np.ndarray:
        values = np.load(path, mmap_mode="r")
        return values[None] if values.ndim == 3 else values

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> np.ndarray:
        return np.array(self._mapped(self.path)[frames])


def add_arguments(parser: argparse.ArgumentParser, remote: bool = True) -> None:
    parser.add_argument("capture", help=".npy of (time, receiver, transmitter), or a scan of them")
    parser.add_argument("out", help=".npy for the maps")
    if remote:
        parser.add_argument("--model", default="bclista")
        parser.add_argument("--timeout", type=float, default=60, help="per request, in seconds")
        parser.add_argument("--retries", type=int, default=5, help="per request")


def describe(outputs: Outputs) -> list[str]:
    """One frame's findings, as far as the export has them."""
    if not np.isfinite(outputs["reflectivity"]).all():
        return ["NOT INSPECTED: the frame is damaged or silent"]
    lines = []
    if "outcome" in outputs:
        names = ["clear", "flaws", f"INCONCLUSIVE, with cause {int(outputs['cause'])}"]
        lines.append(names[int(outputs["outcome"])])
    if "indications" not in outputs:
        return lines
    wall, count = float(outputs["wall_depth_mm"]), int(outputs["num_indications"])
    lines += [
        f"{count} indications; "
        + (f"back wall at {wall:.2f} mm" if wall > 0 else "no back wall seen")
    ]
    return lines + [
        f"x = {x:.2f} mm, z = {z:.2f} mm, amplitude {amplitude:.4g}"
        for x, z, amplitude, *_ in outputs["indications"][:count]
    ]


def run(
    frames: Frames,
    pieces: Iterator[Outputs],
    out: str,
    lines: Callable[[Outputs], list[str]] = describe,
) -> None:
    """Print each frame's `lines`, and write the maps. They take `out`'s place only when whole."""
    final = Path(out if out.endswith(".npy") else f"{out}.npy")
    if final.exists() and final.samefile(frames.path):
        raise ValueError(f"the maps would replace the capture {frames.path}; give another name")
    partial, done = final.with_name(f".{final.name}.partial"), 0
    try:
        with partial.open("wb") as file:
            for outputs in pieces:
                maps = outputs["reflectivity"].astype("<f4")
                if not done:
                    header = {
                        "descr": "<f4",
                        "fortran_order": False,
                        "shape": (len(frames), *maps.shape[1:]),
                    }
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(maps.tobytes())
                for index in range(len(maps)):
                    for line in lines({name: values[index] for name, values in outputs.items()}):
                        print(f"frame {done + index}: {line}", flush=True)
                done += len(maps)
        os.replace(partial, final)
    finally:
        partial.unlink(missing_ok=True)


def main(work: Callable[[], None]) -> None:
    try:
        work()
    except Exception as error:  # the runtimes' errors have no common base
        sys.exit(f"error: {' '.join(str(error).split())}")
