"""Teaches the flaw detector the echoes of your own part, from a capture of sound metal.

python examples/fine_tune_detector.py SOUND.mfmc my_detector [NUM_EXAMPLES]
bclista reconstruct OTHER.mfmc --detector my_detector
"""

import sys

import keras_bclista as kb
from keras_bclista.inspection.detector.own_part import examples_from_sound, fine_tuned

sound, folder, count = [*sys.argv[1:], 64][:3]
examples = examples_from_sound(kb.read_capture(sound), int(count))
kb.save_preset(fine_tuned(examples), folder, f"flaw_detector, fine-tuned on {sound}")
