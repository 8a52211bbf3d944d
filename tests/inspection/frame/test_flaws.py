"""Inspections of blocks with all that a measurement adds. Each case is a frame of one scan."""

import csv

import numpy as np
import pytest
from specimens import WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.simulation import effects
from keras_bclista.simulation.flaws import Crack, Loss
from keras_bclista.simulation.phantom import Flaw

pytestmark = pytest.mark.slow

WALL = 17
MEASURED = ["tail", "ring-down", "surface-wave", "scatter"]


def block(*flaws, also=(), **shapes):
    return specimen(flaws, WIDE, wall_mm=WALL, snr_db=35, effects=[*MEASURED, *also], **shapes)


def points(x_mm, z_mm, amplitude):
    """Echoes of a known phase. An amplitude of 1 is about a 0 dB flaw."""
    x, z = 1e-3 * np.array(x_mm), 1e-3 * np.array(z_mm)
    return kb.simulate(effects.with_tail(WIDE), x, z, np.array(amplitude) * z / WIDE.wavelength)


def round_hole(x_mm, top_mm, radius_mm):
    turns = np.linspace(-1.3, 1.3, 31)
    x, z = x_mm + radius_mm * np.sin(turns), top_mm + radius_mm * (1 - np.cos(turns))
    return points(x, z, 0.25 * np.cos(turns))


ROW = [(x, 10) for x in (-2.6, -1.3, 0, 1.3, 2.6)]
HUDDLE = [(0, 11), (1.1, 11.4), (2.1, 10.5)]
CASES = {
    "sound": lambda: block(),
    "near both surfaces": lambda: block(Flaw(-4, 3.5, 6), Flaw(2, WALL - 0.8, 3)),
    "weak": lambda: block(Flaw(-4, 9, 6), Flaw(4, 11, -27), Flaw(-2, 13.5, -46)),
    "grain": lambda: block(Flaw(-3, 8), Flaw(4, 13), also=["grain"]),
    "crack": lambda: block(cracks=[Crack(-2, 10, 4, 15)]),
    "close holes": lambda: block() + points([-0.6, 0.6], [12, 12], [1, 1]),
    "half a wavelength": lambda: block() + points([-0.3, 0.3], [12, 12], [1, 1j]),
    "row": lambda: block() + points(*np.transpose(ROW), [1] * len(ROW)),
    "huddle": lambda: block() + points(*np.transpose(HUDDLE), [1, 0.6j, -0.25]),
    "short crack": lambda: block(cracks=[Crack(1, 11, 1.5, 0)]),
    "large hole": lambda: block() + round_hole(1, 8, 1.3),
    "tips": lambda: block() + points([2, 2], [9, 11.5], [0.1, -0.08]),
    "stacked holes": lambda: block() + points([2, 2], [9, 11.5], [0.1, 0.08]),
    "notch": lambda: block() + points([3, 3], [WALL - 2.5, WALL], [0.06, 0.4]),
    "creeping wave": lambda: block() + points([-3, -3], [9, 10.6], [1, 0.15]),
    "losses": lambda: block(losses=[Loss(-3, 7, 1.8), Loss(4.5, 4, 0.8)]),
    "shallow loss": lambda: block(losses=[Loss(1, 6, 0.32)]),
}


@pytest.fixture(scope="module")
def result():
    frames = np.array([make() for make in CASES.values()])
    return kb.reconstruct(opened(frames, start_us=0, axes="frame,time,rx,tx"))


def rows(result, case, *columns):
    flaws = [flaw for flaw in result.flaws if flaw.first_frame == list(CASES).index(case)]
    flaws.sort(key=lambda flaw: (round(2 * flaw.x_mm), flaw.z_mm))
    return [tuple(getattr(flaw, name) for name in columns) for flaw in flaws]


POINTS = {
    "sound": [],
    "near both surfaces": [(-4, 3.5), (2, WALL - 0.8)],
    "weak": [(-4, 9), (4, 11)],
    "grain": [(-3, 8), (4, 13)],
    "close holes": [(-0.6, 12), (0.6, 12)],
    "half a wavelength": [(-0.3, 12), (0.3, 12)],
    "row": ROW,
    "huddle": HUDDLE,
    "large hole": [(1, 8)],
    "stacked holes": [(2, 9), (2, 11.5)],
    "creeping wave": [(-3, 9)],
}
CRACKS = {
    "crack": (-2, 10, 4, 1.04, 15),
    "short crack": (1, 11, 1.5, 0, 0),
    "tips": (2, 10.25, 2.5, 2.5, 90),
    "notch": (3, WALL - 1.25, 2.5, 2.5, 90),
}
LOSSES = {"losses": [(-3, 1.8), (4.5, 0.8)], "shallow loss": [(1, 0.32)]}


@pytest.mark.parametrize("case", POINTS)
def test_points(result, case):
    wanted = [pytest.approx(("point", *place), abs=0.2) for place in POINTS[case]]
    assert rows(result, case, "kind", "x_mm", "z_mm") == wanted


@pytest.mark.parametrize("case", CRACKS)
def test_cracks(result, case):
    *size, angle = CRACKS[case]
    found = rows(result, case, "kind", "x_mm", "z_mm", "length_mm", "height_mm")
    assert found == [pytest.approx(("planar", *size), abs=0.2)]
    assert rows(result, case, "angle_deg")[0][0] == pytest.approx(angle, abs=3)


@pytest.mark.parametrize("case", LOSSES)
def test_losses(result, case):
    places, depths = np.transpose(LOSSES[case])
    assert rows(result, case, "kind", "depth_mm", "height_mm") == [
        pytest.approx(("wall_loss", WALL - lost, lost), abs=0.1) for lost in depths
    ]
    # A loss is brightest on the side that faces the array.
    assert np.ravel(rows(result, case, "x_mm")) == pytest.approx(places, abs=0.4)


def test_the_thickness_is_the_usual_one_and_the_least_is_under_the_loss(result):
    assert result.report["thickness_mm"] == pytest.approx(WALL, abs=0.05)
    assert result.report["min_thickness_mm"] == pytest.approx(WALL - 1.8, abs=0.1)
    assert result.report["warnings"] == []


def test_grain_noise_is_counted_and_not_listed(result):
    assert result.report["frames"][list(CASES).index("grain")]["num_in_clutter"] > 0
    assert min(row.significance for row in result.indications) > 4


def test_each_listed_indication_has_its_flaw(result):
    owners = {row.flaw for row in result.indications if not row.held_back}
    assert owners <= {flaw.flaw for flaw in result.flaws}


def test_a_sound_frames_wall_is_flat(result, tmp_path):
    result.save(tmp_path)
    with open(tmp_path / "wall.csv") as file:
        sound = [float(row["depth_mm"]) for row in csv.DictReader(file) if row["frame"] == "0"]
    assert len(sound) > 30
    assert sound == pytest.approx([WALL] * len(sound), abs=0.05)


def test_a_flaw_reads_the_same_in_a_small_region(result):
    capture = opened(CASES["crack"](), start_us=0)
    (flaw,) = kb.reconstruct(capture, x_range_mm=(-7, 3), z_range_mm=(7, 13)).flaws
    (whole,) = rows(result, "crack", "kind", "x_mm", "z_mm", "length_mm")
    assert (flaw.kind, flaw.x_mm, flaw.z_mm, flaw.length_mm) == pytest.approx(whole, abs=0.15)


def test_a_grating_lobe_is_no_flaw_but_a_flaw_within_it_is():
    # Elements that are narrower than assumed make the lobes louder than the model's.
    setup = WIDE.replace(
        probe=kb.Probe(num_elements=16, pitch=2e-3, element_width=1e-3),
        grid=WIDE.grid.replace(x_step=2e-3),
        sampling=kb.Sampling(rate=25e6, num_samples=400),
    )
    noise = np.random.default_rng(0).normal(0, 1e-3, setup.fmc_shape)
    alone, beside = (kb.simulate(setup, x, z, 30) for x, z in [(0, 25e-3), (15e-3, 22e-3)])
    frames = np.array([alone, alone + 0.15 * beside]) + noise
    capture = opened(frames, pitch_mm=2, element_width_mm=1.9, start_us=0, axes="frame,time,rx,tx")
    result = kb.reconstruct(capture, x_range_mm=(-4, 20), z_range_mm=(16, 29))
    found = sorted((flaw.first_frame, round(flaw.x_mm), round(flaw.z_mm)) for flaw in result.flaws)
    assert found == [(0, 0, 25), (1, 0, 25), (1, 15, 22)]


def test_a_crack_that_mirrors_the_beam_past_the_arrays_end(tmp_path, bclista):
    flags = "--elements 16 --wall-mm 16 --flaw -3 8 -6 --crack 2 12 3 10"
    bclista("simulate", *flags.split(), "--out", tmp_path / "plate.mfmc")
    crack = kb.reconstruct(kb.read_capture(tmp_path / "plate.mfmc")).flaws[0]
    assert (crack.x_mm, crack.length_mm) == pytest.approx((2, 3), abs=0.5)
    assert crack.angle_deg == pytest.approx(10, abs=2)
