"""A released example imports these two from here."""

import keras_bclista as kb

examples_from_sound = kb.examples_from_sound
fine_tuned = kb.fine_tune_detector
