"""Teaches the flaw detector the echoes of your own part, from a capture of sound metal.

python examples/fine_tune_detector.py SOUND.mfmc my_detector [NUM_EXAMPLES]
bclista reconstruct OTHER.mfmc --detector my_detector
"""

import sys

import keras_bclista as kb
from keras_bclista.inspection.detector.own_part import examples_from_sound
from keras_bclista.inspection.detector.training import train

sound, folder, count = [*sys.argv[1:], 64][:3]
examples = examples_from_sound(kb.read_capture(sound), int(count))
detector = kb.from_preset("flaw_detector")
# Few, small steps: virtual flaws cast no shadows and no artefacts, which it must not forget.
train(detector, examples, epochs=15, learning_rate=3e-4)
kb.save_preset(detector, folder, f"flaw_detector, fine-tuned on {sound}")
