import json

import numpy as np
import pytest
import specimens
import without_labels

import keras_bclista as kb
from keras_bclista.io.mfmc_writer import write_mfmc

STATED = specimens.WIDE.replace(grid=specimens.WIDE.grid.replace(num_z=36))


def frames_of(true, count, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform([[-7e-3], [9e-3]], [[7e-3], [17e-3]], (count, 2, 2))
    frames = np.array([kb.simulate(true, *at, [1, 0.7j]) for at in places])
    return frames + rng.normal(0, 0.05 * frames.max(), frames.shape)


def test_a_velocity_and_delays_are_recovered_without_labels():
    along = STATED.probe.along
    delays = np.random.default_rng(1).normal(0, 15e-9, 32)
    delays -= np.polyval(np.polyfit(along, delays, 1), along)
    true = STATED.replace(
        medium=STATED.medium.replace(velocity=1.02 * 5900),
        probe=STATED.probe.replace(delays=delays.tolist()),
    )
    scores = []
    learned = kb.calibrate(frames_of(true, 3), STATED, ("velocity", "delays"), scores.append)
    assert learned.medium.velocity == pytest.approx(true.medium.velocity, rel=0.002)
    assert np.std(learned.probe.delays - delays) < delays.std() / 4
    assert scores[0].before < 0.8 < scores[0].after


def test_a_pulse_and_gains_are_recovered():
    gains = np.exp(np.random.default_rng(1).normal(0, 0.2, 32))
    gains /= np.exp(np.log(gains).mean())
    true = STATED.replace(
        pulse=kb.Pulse(frequency=4.6e6, bandwidth=0.5),
        probe=STATED.probe.replace(gains=gains.tolist()),
    )
    learned = kb.calibrate(frames_of(true, 2), STATED, ("pulse", "gains"), None)
    assert (learned.pulse.frequency, learned.pulse.bandwidth) == pytest.approx(
        (4.6e6, 0.5), rel=0.02
    )
    np.testing.assert_allclose(learned.probe.gains, gains, rtol=0.05)


@pytest.mark.parametrize(
    ("frames", "learn", "cause"),
    [
        (
            np.random.default_rng(0).normal(size=(1, *STATED.fmc_shape)),
            ["gains"],
            "no small reflector",
        ),
        (np.zeros((1, 9, 9, 9)), ["gains"], "must be shaped"),
        (np.zeros((1, *STATED.fmc_shape)), ["speed"], "cannot learn"),
    ],
)
def test_what_cannot_be_calibrated(frames, learn, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.calibrate(frames, STATED, learn)


@pytest.mark.slow
def test_reconstruct_uses_what_the_command_learned(tmp_path, bclista):
    """The file states 5900 m/s, so its holes read 2 % too shallow."""
    true = STATED.replace(medium=STATED.medium.replace(velocity=6018), scattering=[(-1, 1)])
    fmc = kb.simulate(true, [-3e-3, 4e-3], [10e-3, 16e-3], [1, 1j])
    fmc += np.random.default_rng(0).normal(0, 0.01 * fmc.max(), fmc.shape)
    write_mfmc(capture := tmp_path / "a.mfmc", STATED, [fmc], np.zeros((1, 3)))
    probe, region = tmp_path / "probe.json", ["--x-range", -6, 6, "--z-range", 7, 19]
    learn = ["--learn", "velocity", "scattering"]
    code, printed, _ = bclista("calibrate", capture, *region, *learn, "--out", probe)
    assert (code, "Held-out echo energy explained" in printed) == (0, True)
    assert (
        bclista("reconstruct", capture, *region, "--calibration", probe, "--out", tmp_path / "out")[
            0
        ]
        == 0
    )
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["settings"]["velocity"]["source"] == "calibration"
    assert report["setup"]["scattering"] == json.loads(probe.read_text())["scattering"]
    rows = np.genfromtxt(tmp_path / "out" / "flaws.csv", delimiter=",", names=True)
    np.testing.assert_allclose(np.sort(rows["z_mm"]), [10, 16], atol=0.1)


def test_a_calibration_of_another_probe_is_refused():
    with pytest.raises(kb.InputError, match="of another probe: 32 elements"):
        specimens.opened(specimens.specimen()).setup(calibration=STATED)


@pytest.mark.slow
def test_element_delays_reach_the_inspection():
    delays = np.random.default_rng(0).normal(0, 40e-9, 16)
    true = specimens.SETUP.replace(probe=specimens.SETUP.probe.replace(delays=delays.tolist()))
    capture = specimens.opened(specimens.specimen(setup=true, wall_mm=16))
    result = kb.reconstruct(capture, calibration=true, **specimens.REGION)
    found = [(flaw.x_mm, flaw.z_mm) for flaw in result.flaws]
    np.testing.assert_allclose(found, np.array(specimens.FLAWS)[:, :2], atol=0.15)
    assert result.report["wall_depth_mm"] == pytest.approx(16, abs=0.1)


@pytest.mark.slow
def test_a_measured_hole_is_better_explained(measured):
    scores = []
    kb.calibrate(without_labels.opened(measured, "reflector_v7")[0], report=scores.append)
    assert scores[0].after > scores[0].before + 0.03
