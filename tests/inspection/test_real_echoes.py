"""Captures from the full-wave solver, whose echoes the single-scattering simulator lacks."""

from pathlib import Path

import numpy as np
import pytest
import scoring
from measured import our_rows
from reference import relative_error
from specimens import SETUP, opened
from stored_echoes import full_wave

import keras_bclista as kb

FOLDER = Path(__file__).parents[1] / "fixtures" / "full_wave"
FLAWS = {
    "notch_and_hole": [
        {"x": -2, "z": 5, "radius": 0.5},
        {"x": 2.5, "z": 8.75, "length": 2.5, "angle": 90},
    ],
    "block": [{"x": 0.5, "z": 5, "length": 3.5, "angle": 10}],
    "weld": [{"x": 16.25, "z": 6.1, "length": 2, "angle": 90}],
}


@pytest.mark.parametrize("name", FLAWS)
@pytest.mark.slow
def test_the_strongest_rows_are_the_flaws(name):
    options = {"thickness_mm": 7} if name == "weld" else {}
    result = kb.reconstruct(kb.read_capture(FOLDER / f"{name}.mfmc"), **options)
    score = scoring.score({"flaws": FLAWS[name]}, our_rows(result))
    assert (result.report["outcome"], len(score.found)) == ("flaws", score.flaws)
    assert all(row.level_db < -6 for row in score.false_calls)
    planar = [flaw.breaks_surface for flaw in result.flaws if flaw.kind == "planar"]
    assert planar == ["" if name == "block" else "back"]


def test_a_round_hole_has_its_diameter():
    setup = SETUP.replace(medium=SETUP.medium.replace(shear_velocity=3230))
    fmc = full_wave("round_hole", setup, kb.Part(thickness=10e-3), [kb.Hole(0, 5.5, 2)])
    noise = np.random.default_rng(0).normal(0, 1e-4 * np.abs(fmc).max(), fmc.shape)
    (hole,) = kb.reconstruct(opened(fmc + noise)).flaws
    assert (hole.kind, hole.breaks_surface) == ("point", "")
    assert (hole.z_mm, hole.diameter_mm) == pytest.approx((4.5, 2), abs=0.2)


@pytest.mark.slow
def test_a_root_beads_echo_is_geometry_and_the_crack_beside_it_a_flaw():
    sizes = {"cap_width": 10e-3, "cap_height": 1e-3, "bead_width": 3e-3, "bead_height": 0.8e-3}
    part = kb.Part(thickness=7e-3, weld=kb.Weld(centre=17e-3, root_gap=1.5e-3, **sizes))
    result = kb.reconstruct(kb.read_capture(FOLDER / "weld.mfmc"), part=part)
    score = scoring.score({"flaws": FLAWS["weld"]}, our_rows(result))
    assert (len(score.found), score.false_calls) == (1, [])
    geometry = [row.x_mm for row in result.indications if row.held_back == "geometry"]
    assert min(abs(x - 17) for x in geometry) < 1.5


@pytest.mark.slow
def test_a_fixture_is_what_its_command_makes(tmp_path, bclista):
    flags = "--elements 16 --snr-db 40 --thickness-mm 10 --hole -2 5 1 --crack 2.5 9 3 90"
    assert bclista("simulate", "--full-wave", *flags.split(), "--out", tmp_path / "a.mfmc")[0] == 0
    made, stored = (
        kb.read_capture(path).fmc()
        for path in (tmp_path / "a.mfmc", FOLDER / "notch_and_hole.mfmc")
    )
    assert relative_error(made[60:], stored[60:]) < 0.01


def test_a_scan_moves_the_part_under_the_probe(tmp_path, bclista):
    (outline := tmp_path / "corners.csv").write_text("depth;x\n0;-4\n0;4,5\n3;4,5\n2,5;-4\n")
    flags = ["--elements", 4, "--outline", outline, "--hole", 0, 1.5, 0.6, "--snr-db", 90]
    flags += ["--frames", 2, "--step-mm", 0.6, "--cell-mm", 0.06, "--out", tmp_path / "a.npy"]
    assert bclista("simulate", "--full-wave", *flags)[0] == 0
    first, second = np.load(tmp_path / "a.npy")
    assert relative_error(second[15:, 1, 1], first[15:, 2, 2]) < 0.1
    assert relative_error(second[15:, 2, 2], first[15:, 2, 2]) > 0.3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hole 0 5 1", "--hole needs --full-wave"),
        ("--full-wave --flaw 0 5", "--hole instead of --flaw"),
        ("--full-wave --thickness-mm 9 --cap-mm 10 1", "give --weld-centre-mm"),
        ("--full-wave --thickness-mm 9 --outer-radius-mm 8", "thinner than its outer radius"),
        ("--full-wave --cell-mm 1", "--cell-mm must be above 0 and at most 0.129"),
    ],
)
def test_a_wrong_flag_gets_one_line(tmp_path, bclista, flags, cause):
    code, _, errors = bclista("simulate", *flags.split(), "--out", tmp_path / "a.mfmc")
    assert (code, errors.count("\n")) == (1, 1)
    assert cause in errors
