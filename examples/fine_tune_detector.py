"""Teaches the flaw detector the echoes of your own part, from a capture of sound metal.

python examples/fine_tune_detector.py SOUND.mfmc my_detector [NUM_EXAMPLES]
bclista reconstruct OTHER.mfmc --detector my_detector
"""

import sys

import keras_bclista as kb

sound, folder, count = [*sys.argv[1:], 64][:3]
examples = kb.examples_from_sound(kb.read_capture(sound), int(count))
kb.save_preset(kb.fine_tune_detector(examples), folder, f"flaw_detector, fine-tuned on {sound}")
