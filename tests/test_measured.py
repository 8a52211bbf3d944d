"""Captures recorded or simulated by others, against the positions that they report."""

import numpy as np
import pytest

import keras_bclista as kb

FIVE_HOLES = [(-6.13, 12.07), (4.21, 16.44), (-0.6, 22), (0.6, 22), (7.35, 27.81)]
PINS = [(10.55, 37.60), (-9.50, 42.60)]


def miss(rows, position):
    return min(np.hypot(row.x_mm - position[0], row.z_mm - position[1]) for row in rows)


def assert_only(result, positions, within):
    assert (
        max(miss(result.indications[: len(positions)], position) for position in positions) < within
    )
    assert all(row.amplitude_db < -15 for row in result.indications[len(positions) :])


@pytest.mark.parametrize(
    ("name", "reflector", "wall"),
    [("aluminium_notch.mat", (6.65, 19.57), 40.7), ("reflector_v73.mat", (-2.05, 20.02), 41.2)],
)
def test_contact_captures_with_no_settings(measured, name, reflector, wall):
    result = kb.reconstruct(kb.read_capture(measured / name))
    assert miss(result.indications[:1], reflector) < 0.5
    assert result.report["wall_depth_mm"] == pytest.approx(wall, abs=0.5)
    if "notch" in name:
        assert miss(result.indications, (5.8, 22.6)) < 0.5  # 24 dB down


def test_both_matlab_versions_hold_one_capture(measured):
    old, new = (kb.read_capture(measured / f"reflector_{version}.mat") for version in ("v7", "v73"))
    np.testing.assert_array_equal(old.fmc(), new.fmc())
    assert old.settings == new.settings


@pytest.mark.parametrize("model", ["fista", None])
def test_five_holes(measured, model):
    capture = kb.read_capture(
        measured / "five_holes.npy", pitch_mm=0.6, sampling_mhz=25, frequency_mhz=5, velocity=6320
    )
    assert_only(
        kb.reconstruct(capture, model, x_range_mm=(-9.6, 9.6), z_range_mm=(10, 30)),
        FIVE_HOLES,
        0.35,
    )


def test_steel_pins(measured):
    settings = {
        "pitch_mm": 1,
        "sampling_mhz": 50,
        "frequency_mhz": 3.5,
        "velocity": 1480,
        "start_us": 40,
        "delay_us": 0.7,
    }
    capture = kb.read_capture(measured / "steel_pins.mat", **settings)
    assert_only(kb.reconstruct(capture, x_range_mm=(-14, 14), z_range_mm=(35, 45)), PINS, 0.3)
