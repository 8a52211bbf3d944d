"""Export a preset to ONNX, and run it in ONNX Runtime."""

import os

import numpy as np

import keras_bclista as kb

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnxruntime

model = kb.from_preset("bclista_conv_16")
path = kb.export_model(model.fold(), "out/model.onnx")

fmc, truth = kb.SyntheticDataset(model.setup, seed=7)[0]
(maps,) = onnxruntime.InferenceSession(path).run(["reflectivity"], {"fmc": fmc})
print(
    f"NMSE in ONNX Runtime: {10 * np.log10(np.sum((maps - truth) ** 2) / np.sum(truth**2)):.1f} dB"
)
