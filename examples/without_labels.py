"""Calibrate on a capture, and then train a solver on it, with no labels.

python examples/without_labels.py CAPTURE X_MM Z_MM, for the 4 x 4 mm around a small reflector
"""

import sys

import keras

import keras_bclista as kb

capture, (x, z) = kb.read_capture(sys.argv[1]), map(float, sys.argv[2:])
region = {"x_range_mm": (x - 2, x + 2), "z_range_mm": (z - 2, z + 2)}
learned = kb.calibrate(capture, capture.setup(**region))

condition = kb.layers.Condition.for_capture(capture, calibration=learned, **region)
solver = kb.BCLISTA(condition.output_setup, 4, "factored", variant="plus")
model = kb.SelfSupervised(solver)
model.compile(keras.optimizers.Adam(0.03))
frames = condition(capture.fmc()[None])
model.fit(frames, validation_data=(frames,), epochs=8, verbose=2)

maps = keras.Sequential([condition, solver])(capture.fmc()[None])  # a plain model, from raw frames
print("Pixels in use:", int(keras.ops.count_nonzero(maps[..., 0])))
