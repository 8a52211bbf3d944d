"""Run an exported model in ONNX Runtime. Needs `pip install onnxruntime`."""

import argparse
import json
import os
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent))
import scan

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnxruntime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help=".onnx written by bclista export")
    scan.add_arguments(parser, remote=False)
    given = parser.parse_args()
    session, frames = onnxruntime.InferenceSession(given.model), scan.Frames(given.capture)
    description = session.get_modelmeta().custom_metadata_map
    x_mm, z_mm = (json.loads(description[axis]) for axis in ("x_mm", "z_mm"))
    names = [port.name for port in session.get_outputs()]

    def send(fmc: np.ndarray) -> scan.Outputs:
        return dict(zip(names, session.run(names, {"fmc": fmc.astype(np.float32)}), strict=True))

    def lines(outputs: scan.Outputs) -> list[str]:
        image = np.linalg.norm(outputs["reflectivity"], axis=-1)
        row, column = np.unravel_index(image.argmax(), image.shape)
        place = f"strongest pixel at x = {x_mm[column]:.2f} mm, z = {z_mm[row]:.2f} mm"
        return scan.describe(outputs) or [place if image.any() else "the map is empty"]

    scan.run(frames, scan.in_pieces(send, frames, size=1), given.out, lines)


if __name__ == "__main__":
    scan.main(main)
