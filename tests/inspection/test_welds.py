"""`reconstruct` through wedges and tilted water paths, and with plane waves."""

import nde_writer
import numpy as np
import pytest
import specimens
from wedge import FLAGS, TOP, WELD, places

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.physics import beam
from keras_bclista.physics.simulation import simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation.phantom import Crack, Flaw, Phantom
from keras_bclista.simulation.weld import weld_setup


@pytest.fixture(scope="module")
def weld():
    """A crack from the root, a pore, and a crack from the toe."""
    cracks = [Crack(14, TOP + 6, 2, 90), Crack(25, TOP + 0.91, 1.8, 90)]
    fmc = next(Phantom(WELD, [Flaw(19, TOP + 4)], cracks=cracks, snr_db=30).frames())
    fmc = np.rint(fmc * 2000).astype("int16")
    return fmc, kb.reconstruct(kb.read_capture(fmc, **FLAGS), thickness_mm=7, x_range_mm=(10, 29))


@pytest.mark.slow
def test_each_flaw_of_a_weld_once_with_its_views(weld, tmp_path):
    _, result = weld
    np.testing.assert_allclose(places(result), [(14, 6), (19, 4), (25, 0.9)], atol=0.2)
    assert result.report["outcome"] == "flaws"
    root, pore, toe = sorted(result.flaws, key=lambda flaw: flaw.x_mm)
    assert (root.height_mm, toe.height_mm) == pytest.approx((2, 1.8), abs=0.25)
    assert (pore.kind, pore.views) == ("point", "T-T TT-T TT-TT")
    assert result.report["surface"] == pytest.approx({"height_mm": TOP, "tilt_deg": 36})

    shallow_and_far = np.abs(result.z_mm - TOP - 0.5).argmin(), -1
    assert [view.seen[shallow_and_far] for view in result.views.values()] == [False, False, True]
    result.save(tmp_path)
    saved = np.load(tmp_path / "result.npz")
    assert saved["tfm_TT-T"].shape == saved["tfm"].shape == (1, len(result.z_mm), len(result.x_mm))


def test_what_each_view_sees_is_not_traced_again_for_each_frame():
    setups = [WELD.replace(views=(view,)) for view in ("T-T", "TT-T", "TT-TT")]
    first, again = ([beam.visibility(setup) for setup in setups] for _ in range(2))
    assert all(one is other for one, other in zip(first, again, strict=True))


@pytest.mark.slow
def test_a_weak_flaw_beside_a_strong_one_is_no_late_echo():
    """4.5 wavelengths across the beam, where no creeping wave images."""
    setup = weld_setup(32, 12e-3)
    top = 1e3 * setup.medium.water_path
    flaws = [Flaw(15, top + 7), Flaw(17, top + 4.9, level_db=-20)]
    fmc = next(Phantom(setup, flaws, snr_db=50).frames())
    capture = kb.read_capture(fmc, **FLAGS | {"start_us": 1e6 * setup.sampling.start_time})
    result = kb.reconstruct(capture, views="T-T", x_range_mm=(10, 22), depth_range_mm=(2, 10))
    np.testing.assert_allclose(places(result), [(15, 7), (17, 4.9)], atol=0.2)


@pytest.mark.slow
def test_an_nde_file_gives_the_flaws_of_the_same_array(weld, tmp_path):
    fmc, expected = weld
    nde_writer.write(tmp_path / "weld.nde", nde_writer.description(WELD), [fmc.T.ravel()])
    result = kb.reconstruct(kb.read_capture(tmp_path / "weld.nde"), x_range_mm=(10, 29))
    np.testing.assert_allclose(places(result), places(expected), atol=0.02)


@pytest.mark.slow
def test_plane_waves_summed_from_single_elements():
    setup, angles = specimens.WIDE, [-10, 10]
    spectra = np.fft.rfft(specimens.specimen(setup=setup, wall_mm=16, snr_db=30), 512, axis=0)
    delays = np.outer(setup.probe.element_x, np.sin(np.radians(angles))) / 5900
    late = np.exp(
        -2j * np.pi * np.multiply.outer(np.fft.rfftfreq(512, 4e-8), delays - delays.min(0))
    )
    fired = np.fft.irfft(spectra @ late, axis=0)[:260]
    result = kb.reconstruct(specimens.opened(fired, plane_waves_deg=angles, start_us=0))
    np.testing.assert_allclose(places(result), [flaw[:2] for flaw in specimens.FLAWS], atol=0.15)
    assert result.report["thickness_mm"] == pytest.approx(16, abs=0.1)


@pytest.mark.slow
def test_a_tilted_surface_is_found_from_its_echo():
    probe = specimens.WIDE.probe.replace(pitch=0.3e-3, element_width=0.25e-3, tilt=np.radians(-6))
    setup = specimens.WIDE.replace(
        probe=probe,
        medium=kb.Medium(velocity=5900, beam_spread=True, water_path=8e-3),
        grid=specimens.WIDE.grid.replace(z_start=9e-3),
        sampling=kb.Sampling(rate=25e6, num_samples=240, start_time=8e-6),
    )
    x, z = probe.element_x, probe.element_z
    flight = np.hypot(x - x[:, None], 16e-3 - z - z[:, None]) / 1480
    fmc = specimens.specimen([Flaw(-2.5, 14)], setup) + simulate_wall(setup, Wall(depth=18e-3), 4)
    fmc += 20 * setup.pulse.waveform(setup.sampling.times[:, None, None] - flight)[..., 0]
    capture = specimens.opened(fmc, pitch_mm=0.3, element_width_mm=0.25, start_us=8)
    result = kb.reconstruct(capture, immersed=True)
    assert result.report["surface"] == pytest.approx({"height_mm": 8, "tilt_deg": -6}, abs=0.05)
    assert result.report["thickness_mm"] == pytest.approx(10, abs=0.1)
    np.testing.assert_allclose(places(result), [(-2.5, 6)], atol=0.15)


@pytest.mark.slow
def test_few_transmitters():
    fmc = specimens.specimen(setup=specimens.WIDE, snr_db=30) * (np.arange(32) % 10 == 1)
    result = kb.reconstruct(specimens.opened(fmc, start_us=0), **specimens.REGION)
    np.testing.assert_allclose(places(result), [flaw[:2] for flaw in specimens.FLAWS], atol=0.15)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"wedge_angle_deg": 55}, {}, "no wave enters the part"),
        ({"wedge_angle_deg": -36}, {}, "check the sign of `wedge_angle_deg`"),
        ({"shear_velocity": None}, {}, "give `shear_velocity`"),
        ({"wedge_velocity": None}, {}, "give `wedge_velocity`"),
        ({"first_element_height_mm": None}, {}, "height is not known"),
        ({"water_path_mm": 9}, {}, "say the same thing"),
        ({"plane_waves_deg": [95]}, {}, "from -90 to 90"),
        ({}, {"views": "TT-T"}, "needs `thickness_mm`"),
        ({}, {"views": "TTT"}, "is no view"),
        ({}, {"immersed": True}, "finds the surface itself"),
    ],
)
def test_an_impossible_wedge_view_or_angle(changes, options, cause):
    fmc = np.random.default_rng(0).standard_normal((80, 24, 24))
    with pytest.raises(kb.InputError, match=cause):
        survey(kb.read_capture(fmc, **FLAGS | changes), Settings.checked(**options))
