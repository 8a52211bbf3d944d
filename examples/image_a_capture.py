"""Image a capture file from Python: `python examples/image_a_capture.py scan.mat`."""

import sys

import keras_bclista as kb

capture = kb.read_capture(sys.argv[1])  # a plain array also needs pitch_mm=..., and so on
result = kb.reconstruct(capture)
for row in result.flaws:
    print(f"{row.kind}: x = {row.x_mm:.2f} mm, z = {row.z_mm:.2f} mm, {row.amplitude_db:.1f} dB")
print(*result.report["warnings"], sep="\n")
result.save("out/capture")
