"""Run an exported model in ONNX Runtime. Needs `pip install onnxruntime`."""

import argparse
import json
import os
import sys

import numpy as np

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnxruntime

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help=".onnx written by bclista export")
    parser.add_argument("capture", help=".npy of (time, receiver, transmitter), or a batch of them")
    parser.add_argument("out", help=".npy to write")
    given = parser.parse_args()
    try:
        session = onnxruntime.InferenceSession(given.model)
        captures = np.array(np.load(given.capture), np.float32, ndmin=4)
        (maps,) = session.run(["reflectivity"], {"fmc": captures})
        np.save(given.out, maps)
    except Exception as error:  # ONNX Runtime's errors have no common base
        sys.exit(f"error: {' '.join(str(error).split())}")
    description = session.get_modelmeta().custom_metadata_map
    x_mm, z_mm = (json.loads(description[axis]) for axis in ("x_mm", "z_mm"))
    for frame, image in enumerate(np.linalg.norm(maps, axis=-1)):
        row, column = np.unravel_index(image.argmax(), image.shape)
        print(
            f"frame {frame}: strongest pixel at x = {x_mm[column]:.2f} mm, z = {z_mm[row]:.2f} mm"
        )
