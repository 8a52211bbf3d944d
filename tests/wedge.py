"""A small weld under a wedge."""

import numpy as np

from keras_bclista.simulation.weld import weld_setup

WELD = weld_setup(24, 7e-3)
TOP = 1e3 * WELD.medium.water_path
FLAGS = {
    "pitch_mm": 0.5,
    "element_width_mm": 0.45,
    "sampling_mhz": 25,
    "frequency_mhz": 5,
    "velocity": 5900,
    "start_us": 1e6 * WELD.sampling.start_time,
    "wedge_angle_deg": 36,
    "first_element_height_mm": 4,
    "wedge_velocity": 2330,
    "shear_velocity": 3230,
}


def places(result):
    return np.array(sorted((flaw.x_mm, flaw.depth_mm) for flaw in result.flaws))
