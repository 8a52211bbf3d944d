"""`reconstruct` on parts that are no flat, endless plate. The echoes are full-wave or traced."""

import csv

import numpy as np
import onnxruntime
import pytest
import specimens
from stored_echoes import full_wave
from wedge import FLAGS, TOP, WELD, places

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey import placing
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.simulation.fullwave.recording import long_enough
from keras_bclista.simulation.phantom import Crack, Flaw, Phantom

STEEL = {"velocity": 5900, "shear_velocity": 3230}
X = np.linspace(-12e-3, 12e-3, 241)
PARTS = {
    "pipe": kb.Part(thickness=12e-3, outer_radius=40e-3),
    "wavy": kb.Part(
        thickness=12e-3,
        outline=np.transpose([X, 4e-4 * np.sin(X / 3e-3) * np.cos(X / 8e-3)]).tolist(),
    ),
}


def recorded(name, part, flaws, water_path=8e-3, count=24):
    setup = kb.Setup(
        probe=kb.Probe(num_elements=count, pitch=0.8e-3, element_width=0.7e-3),
        pulse=kb.Pulse(frequency=3e6),
        medium=kb.Medium(**STEEL, water_path=water_path),
        sampling=kb.Sampling(rate=20e6, num_samples=1),
        grid=kb.Grid(x_start=0, x_step=0.8e-3, num_x=1, z_start=10e-3, z_step=1e-3, num_z=1),
    )
    fmc = full_wave(name, long_enough(setup, part.thickness, 1.5), part, flaws)
    return fmc + np.random.default_rng(0).normal(0, 1e-4 * np.abs(fmc).max(), fmc.shape)


def opened(fmc, **changes):
    return kb.read_capture(
        fmc, pitch_mm=0.8, sampling_mhz=20, frequency_mhz=3, velocity=5900, **changes
    )


@pytest.fixture(scope="module")
def immersed():
    return {name: recorded(name, part, [kb.Hole(2, 15.5, 1)]) for name, part in PARTS.items()}


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.slow
def test_a_curved_surface_is_measured_and_imaged_through(immersed, name, tmp_path):
    part, result = PARTS[name], kb.reconstruct(opened(immersed[name]), immersed=True)
    x = np.linspace(-7e-3, 7e-3, 29)
    assert result.setup.top_z(x) == pytest.approx(8e-3 + part.top(x), abs=1e-4)
    assert result.report["thickness_mm"] == pytest.approx(12, abs=0.2)
    hole = result.flaws[0]
    assert (hole.x_mm, hole.z_mm) == pytest.approx((2, 15), abs=0.3)
    assert hole.depth_mm == pytest.approx(7 - 1e3 * part.top(2e-3), abs=0.3)
    if name == "pipe":
        assert result.report["surface"]["outer_radius_mm"] == pytest.approx(40, rel=0.03)
        assert np.nanmax(np.abs(result.wall_mm - 12)) < 0.2
    result.save(tmp_path)


@pytest.mark.slow
def test_a_pipes_inspector_exports(immersed, tmp_path):
    fmc = immersed["pipe"]
    inspector = kb.build_inspector(opened(fmc), immersed=True, x_range_mm=(-2, 6))
    path = kb.export_model(inspector, tmp_path / "model.onnx", indications=True)
    outputs = onnxruntime.InferenceSession(path).run(
        ["indications", "wall_depth_mm"], {"fmc": fmc[None].astype("float32")}
    )
    assert [*outputs[0][0, 0, :2], *outputs[1]] == pytest.approx([2, 15, 20], abs=0.3)


def test_a_stated_height_is_kept_and_the_shape_is_measured(immersed):
    found = survey(opened(immersed["pipe"], water_path_mm=8.1), Settings())
    assert (found.verdict, found.setup.medium.water_path) == (None, pytest.approx(8.1e-3))
    assert found.setup.part.outer_radius == pytest.approx(40e-3, rel=0.03)


@pytest.mark.parametrize(("radius", "is_wrong"), [(40e-3, False), (20e-3, True)])
def test_a_stated_radius_is_used_and_checked(immersed, radius, is_wrong):
    found = survey(
        opened(immersed["pipe"], water_path_mm=8), Settings(part=kb.Part(outer_radius=radius))
    )
    assert found.setup.part.outer_radius == radius
    assert ("the surface's own echo" in (found.verdict or "")) == is_wrong


@pytest.mark.slow
def test_a_surface_that_moves_in_a_scan_is_named(immersed):
    frames = np.array([np.roll(immersed["pipe"], samples, axis=0) for samples in (0, 0, 14)])
    capture = opened(frames, axes="frame,time,rx,tx")
    report = kb.reconstruct(capture, immersed=True, x_range_mm=(0, 4)).report
    assert report["outcome"] == "inconclusive"
    assert any(
        "frame 2: the top surface has moved, by up to +0.5" in text for text in report["warnings"]
    )


def test_a_side_is_taken_on_evidence():
    block = recorded("side", kb.Part(thickness=24e-3, sides=(-0.04, 11e-3)), [], 0, 16)
    found = survey(opened(block), Settings())
    assert found.setup.part.sides[1] == pytest.approx(11e-3, abs=0.5e-3)
    assert any("was taken for a side" in text for text in found.warnings)


@pytest.mark.parametrize("flaw", [kb.Crack(11, 23.2, 2, 90), kb.Hole(11, 19, 3)])
@pytest.mark.slow
def test_a_flaw_that_makes_a_corner_with_the_wall_is_no_side(flaw):
    name = f"corner_{type(flaw).__name__.lower()}"
    block = recorded(name, kb.Part(thickness=24e-3), [flaw], 0, 16)
    assert survey(opened(block), Settings()).setup.part is None


@pytest.mark.slow
def test_a_mirror_image_beyond_a_stated_side_is_geometry(tmp_path, bclista):
    Phantom(specimens.SETUP, [Flaw(2, 9), Flaw(7, 9, -6)], wall_mm=16).save(tmp_path / "a.mfmc")
    _, printed, _ = bclista(
        "reconstruct", tmp_path / "a.mfmc", "--sides-mm", -20, 4.5, "--out", tmp_path / "out"
    )
    assert printed.startswith("FLAWS: 1 flaw\n")
    assert "on the part's outline" in printed
    with open(tmp_path / "out" / "indications.csv") as file:
        rows = [(round(float(row["x_mm"])), row["held_back"]) for row in csv.DictReader(file)]
    assert rows == [(2, ""), (7, "geometry")]


@pytest.mark.slow
def test_a_root_crack_and_a_toe_crack_survive_beside_a_drawn_bead(tmp_path):
    weld = kb.Weld(
        centre=17e-3, cap_width=14e-3, cap_height=1e-3, bead_width=5e-3, bead_height=1e-3
    )
    cracks = [Crack(14.5, TOP + 6, 2, 90), Crack(24, TOP + 0.91, 1.8, 90)]
    fmc = next(Phantom(WELD, [], cracks=cracks, snr_db=30).frames())
    result = kb.reconstruct(
        kb.read_capture(fmc, **FLAGS), part=kb.Part(thickness=7e-3, weld=weld), x_range_mm=(10, 29)
    )
    np.testing.assert_allclose(places(result), [(14.5, 6), (24, 0.9)], atol=0.2)
    result.save(tmp_path)
    assert '"centre line"' in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_pipe_under_a_fitted_wedge_with_skips_off_the_bore():
    pipe = kb.Part(thickness=7e-3, outer_radius=80e-3)
    setup, x = WELD.replace(part=pipe), np.array([15e-3, 22e-3])
    z = setup.top_z(x) + np.array([4.5e-3, 2.5e-3])
    fmc = kb.simulate(setup, x, z)
    fmc += np.random.default_rng(0).normal(0, 0.01 * fmc.max(), fmc.shape)
    result = kb.reconstruct(kb.read_capture(fmc, **FLAGS), part=pipe, x_range_mm=(12, 25))
    np.testing.assert_allclose(places(result), [(15, 4.5), (22, 2.5)], atol=0.15)
    assert "TT-TT" in result.flaws[0].views


def test_noise_is_not_taken_for_the_surface_under_a_wedge():
    noises = (np.random.default_rng(seed).normal(size=WELD.fmc_shape) for seed in range(40))
    assert [placing.checked(fmc, WELD).verdict for fmc in noises] == [None] * 40


@pytest.mark.parametrize(
    "shapes",
    [{"flaws": [Flaw(10, TOP + 3)]}, {"flaws": [], "cracks": [Crack(10, TOP + 3, 4, -55)]}],
    ids=["pore", "crack"],
)
def test_a_flaw_is_not_taken_for_the_surface_under_a_wedge(shapes):
    assert placing.checked(next(Phantom(WELD, **shapes).frames()), WELD).verdict is None


def test_a_given_thickness_is_taken_where_no_wall_echoes():
    found = survey(specimens.opened(specimens.specimen()), Settings.checked(thickness_mm=14))
    assert found.setup.grid.z[-1] == pytest.approx(14e-3, abs=3e-3)
    assert any("14 mm is taken unchecked" in text for text in found.warnings)


def test_an_impossible_outline_gets_one_line(tmp_path, bclista):
    Phantom(specimens.SETUP, []).save(tmp_path / "a.mfmc")
    code, _, errors = bclista(
        "reconstruct", tmp_path / "a.mfmc", "--outer-radius-mm", 20, "--out", tmp_path / "out"
    )
    assert (code, errors.count("\n")) == (1, 1)
    assert "a probe in contact needs a flat surface" in errors
