"""What `reconstruct` gets wrong today. Each test holds the right value."""

import numpy as np
import pytest
from specimens import SETUP, opened, specimen

import keras_bclista as kb
from keras_bclista.simulation.phantom import Flaw

pytestmark = pytest.mark.slow
FROM_ZERO = SETUP.replace(sampling=kb.Sampling(rate=25e6, num_samples=260))


def fails(reason, raises=AssertionError):
    return pytest.mark.xfail(reason=reason, raises=raises)


@fails("a crack whose one tip echoes reads twice as long")
def test_a_crack_at_plus_ten_degrees(tmp_path, bclista):
    flags = "--elements 16 --wall-mm 16 --flaw -3 8 -6 --crack 2 12 3 10"
    bclista("simulate", *flags.split(), "--out", tmp_path / "plate.mfmc")
    crack = kb.reconstruct(kb.read_capture(tmp_path / "plate.mfmc")).flaws[0]
    assert (crack.x_mm, crack.length_mm) == pytest.approx((2, 3), abs=0.5)


@fails("the first frames' wall is taken as the sound one")
def test_a_scan_that_starts_over_a_loss():
    frames = [
        specimen([], wall_mm=wall, seed=seed) for seed, wall in enumerate([12, 12, 16, 16, 16])
    ]
    assert kb.reconstruct(opened(np.array(frames)), x_range_mm=(-4, 4)).report["outcome"] != "clear"


@fails("the grid ends at the surveyed wall")
def test_an_inspector_does_not_pass_a_thicker_part():
    thin, thick = (
        specimen([Flaw(1, z)], FROM_ZERO, wall_mm=wall) for z, wall in [(6, 20), (24, 27)]
    )
    outputs = kb.build_inspector(opened(thin, start_us=0))(thick[None])
    assert outputs["num_flaws"][0] != 0 or np.isnan(outputs["wall_depth_mm"][0])


@fails("it is taken for the wall, and the thickness is refused", kb.InputError)
def test_a_wide_lamination_under_a_stated_thickness():
    result = kb.reconstruct(opened(specimen([], wall_mm=9)), thickness_mm=16)
    assert result.report["outcome"] != "clear"
