import csv
import json

import numpy as np
import pytest
import writers
from reference import refracted_time
from specimens import FLAWS, REGION, SETUP, opened, specimen

import keras_bclista as kb
from keras_bclista.simulation.phantom import Flaw


def assert_lists(result, flaws, within):
    """The strongest indications are these flaws, and any other is 15 dB down."""
    listed = np.array([(row.x_mm, row.z_mm) for row in result.indications[: len(flaws)]])
    for flaw in flaws:
        assert np.hypot(*(listed - flaw[:2]).T).min() < within
    assert all(row.amplitude_db < -15 for row in result.indications[len(flaws) :])


def test_no_settings_give_flaws_and_a_clipped_wall(tmp_path):
    wall = specimen([], wall_mm=16, snr_db=200)
    fmc = np.clip(specimen() + 5 * wall + np.linspace(-1, 1, 16), -8, 8)
    result = kb.reconstruct(opened(fmc))
    assert_lists(result, FLAWS, 0.1)
    assert len(result.indications) == 2
    assert result.indications[1].amplitude_db == pytest.approx(-8, abs=2)
    assert 0.5 < result.indications[0].width_mm < 2
    assert result.report["wall_depth_mm"] == pytest.approx(16, abs=0.1)
    assert result.z_mm[-1] > 16
    assert result.report["explained"] > 0.4
    assert result.report["warnings"] == []

    result.save(tmp_path)
    with open(tmp_path / "indications.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[1]["z_mm"]) == pytest.approx(result.indications[1].z_mm, abs=1e-3)
    arrays = np.load(tmp_path / "result.npz")
    assert arrays["reflectivity"].shape == (1, len(arrays["z_mm"]), len(arrays["x_mm"]), 2)
    settings = json.loads((tmp_path / "report.json").read_text())["settings"]
    assert settings["model"] == {"value": "bclista_universal_v2", "source": "default"}
    assert settings["pulse_frequency_mhz"]["source"] == "data"


@pytest.mark.slow
def test_dead_elements_and_gain_do_not_move_indications():
    fmc, rng = specimen(), np.random.default_rng(0)
    healthy = kb.reconstruct(opened(fmc), **REGION)
    fmc[:, 3] = fmc[:, :, 3] = 0
    fmc[:, 11], fmc[:, :, 11] = 0.02 * rng.standard_normal((2, 200, 16))
    fmc[:, 5, 6] = fmc[:, 6, 5] = 0
    damaged = kb.reconstruct(opened(1000 * fmc), **REGION)
    assert (damaged.setup.probe.dead_elements, damaged.setup.missing_pairs) == ((3, 11), ((5, 6),))
    assert_lists(damaged, [(row.x_mm, row.z_mm) for row in healthy.indications], 0.05)
    # Fitted as zeros, the lost quarter of the traces would cost 2.4 dB.
    assert damaged.indications[0].amplitude == pytest.approx(
        1000 * healthy.indications[0].amplitude, rel=0.1
    )


@pytest.mark.slow
def test_immersion_against_an_independent_ray_trace():
    holes, elements = [(-2.2, 17.3), (1.4, 21.6)], writers.centres(16)[:, 0]
    time = 12e-6 + np.arange(260)[:, None, None] / 25e6

    def echo(arrival):
        return np.exp(-(((time - arrival) / 0.17e-6) ** 2)) * np.sin(
            2 * np.pi * 5e6 * (time - arrival)
        )

    fmc = 30 * echo(np.hypot(elements[:, None] - elements, 20e-3) / 1480)
    for x, z in holes:
        one_way = np.array(
            [
                refracted_time(1e-3 * x - element, 1e-3 * z, 10e-3, 1480, 5900)
                for element in elements
            ]
        )
        fmc += echo(one_way[:, None] + one_way)
    fmc += 0.05 * np.random.default_rng(0).standard_normal(fmc.shape)
    result = kb.reconstruct(opened(fmc, start_us=12, water_path_mm=10), x_range_mm=(-5, 5))
    assert_lists(result, holes, 0.3)


def test_what_the_fit_loses_is_listed_from_tfm():
    blunt = kb.BCFISTA(
        SETUP.replace(grid=kb.Grid.covering(SETUP.probe, (-4e-3, 4e-3), (6e-3, 13e-3), 0.3e-3)),
        30,
        0.5,
    )
    result = kb.reconstruct(opened(specimen()), blunt)
    assert [row.found_by for row in result.indications[:2]] == ["sparse", "tfm_only"]
    assert (result.indications[1].x_mm, result.indications[1].z_mm) == pytest.approx(
        FLAWS[1][:2], abs=0.2
    )
    assert len(result.flaws) == 2
    assert "tfm_only" in result.report["warnings"][0]


@pytest.mark.slow
def test_a_tfm_only_indication_has_its_echoes_size():
    """Far to the side, most pairs hardly hear a reflector, and TFM's mean reads low."""
    probe = SETUP.probe.replace(num_elements=32)
    grid = kb.Grid.covering(probe, (-2e-3, 11e-3), (3e-3, 10e-3), 0.3e-3)
    setup = SETUP.replace(probe=probe, grid=grid, sampling=SETUP.sampling.replace(num_samples=240))
    fmc = specimen([Flaw(0, 8), Flaw(9.3, 4.5, -10)], setup, snr_db=40)
    result = kb.reconstruct(opened(fmc), kb.BCFISTA(setup, 30, 0.5))
    missed = result.indications[1]
    assert (missed.found_by, round(missed.x_mm)) == ("tfm_only", 9)
    assert missed.amplitude == pytest.approx(10 ** (-10 / 20), rel=0.1)


def test_an_echo_from_outside_the_region_is_no_flaw_on_its_edge():
    fmc = specimen([FLAWS[0], Flaw(1, 5.4)])
    result = kb.reconstruct(opened(fmc), show_held_back=True, **REGION)
    assert len(result.flaws) == 1
    piled = result.indications[1]
    assert (piled.held_back, piled.flaw, round(piled.x_mm)) == ("on_edge", None, 1)
    assert "outside the region" in result.report["warnings"][0]


@pytest.mark.slow
def test_a_scan_survives_bad_frames_and_carries_positions(tmp_path):
    frames = np.array([specimen(seed=seed, wall_mm=16) for seed in range(6)])
    frames[0, 9, 1, 2], frames[2] = np.nan, 0
    frames[3] = specimen([], wall_mm=14)
    frames[4] = np.clip(frames[4], -0.6, 0.6)
    writers.mfmc(tmp_path / "scan", frames)
    result = kb.reconstruct(kb.read_capture(tmp_path / "scan"), **REGION)
    assert {(row.frame, row.probe_y_mm) for row in result.indications} == {(1, 2), (4, 8), (5, 10)}
    assert np.flatnonzero(np.isnan(result.tfm).all(axis=(1, 2))).tolist() == [0, 2]
    (thinned,) = [flaw for flaw in result.flaws if flaw.first_frame == 3]
    assert (thinned.kind, thinned.height_mm) == ("wall_loss", pytest.approx(2, abs=0.05))
    warnings = " | ".join(result.report["warnings"])
    for text in (
        "frames 0, 2: NOT INSPECTED",
        "frame 3: the wall",
        "frame 4: echoes in the region are clipped",
    ):
        assert text in warnings
    result.save(tmp_path / "out")
    assert (tmp_path / "out" / "overview.png").stat().st_size > 10_000


@pytest.mark.slow
def test_outside_its_range_the_default_model_steps_back():
    result = kb.reconstruct(opened(specimen()), pixel_mm=0.45, **REGION)
    assert result.report["settings"]["model"] == {"value": "fista", "source": "fallback"}
    assert "pixel height" in result.report["warnings"][0]
    assert_lists(result, FLAWS, 0.2)
