"""Levels against a side-drilled hole, on full-wave captures."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import specimens
from stored_echoes import full_wave

import keras_bclista as kb

pytestmark = pytest.mark.slow

SETUP = specimens.SETUP.replace(
    medium=specimens.SETUP.medium.replace(shear_velocity=3230),
    sampling=kb.Sampling(rate=25e6, num_samples=190),
)


def with_holes(name, *places):
    fmc = full_wave(name, SETUP, kb.Part(), [kb.Hole(x, z, 1) for x, z in places])
    noise = np.random.default_rng(0).normal(0, 2e-5 * np.abs(fmc).max(), fmc.shape)
    return specimens.opened(fmc + noise, start_us=0)


@pytest.fixture(scope="module")
def reference():
    return kb.reconstruct(with_holes("reference_hole", (0, 9)))


@pytest.fixture(scope="module")
def result(reference):
    return kb.reconstruct(with_holes("two_holes", (-3.5, 4.5), (3, 18)), reference=reference)


@pytest.mark.parametrize("depth", [4.5, 18])
def test_a_like_hole_reads_the_same_at_half_and_at_twice_the_depth(result, depth):
    (hole,) = (flaw for flaw in result.flaws if abs(flaw.z_mm + 0.5 - depth) < 0.3)
    assert hole.reference_db == pytest.approx(0, abs=2)


def test_uncorrected_levels_differ_by_more(result):
    assert result.flaws[1].amplitude_db < -4


def test_a_plain_scans_reference_has_no_axis_of_frames(tmp_path, bclista):
    fmc = specimens.specimen(specimens.FLAWS[:1], wall_mm=16)
    np.save(tmp_path / "block.npy", fmc)
    np.save(tmp_path / "scan.npy", [fmc / 2] * 2)
    flags = "--axes frame,time,rx,tx --pitch-mm 0.6 --sampling-mhz 25 --velocity 5900 --start-us 1"
    paths = [tmp_path / "scan.npy", "--reference", tmp_path / "block.npy", "--out", tmp_path]
    assert bclista("reconstruct", *paths, *flags.split())[0] == 0
    row = next(csv.DictReader((tmp_path / "flaws.csv").read_text("utf-8-sig").splitlines()))
    assert float(row["reference_db"]) == pytest.approx(-6, abs=0.5)


def test_a_reference_from_another_probe_is_refused(reference):
    capture = specimens.opened(specimens.specimen(), pitch_mm=0.65)
    with pytest.raises(kb.InputError, match=r"another probe: its pitch \(mm\) is 0.6,"):
        kb.reconstruct(capture, reference=reference, **specimens.REGION)


def test_a_reference_without_a_reflector_is_refused(reference):
    with pytest.raises(kb.InputError, match="shows no reflector"):
        kb.reconstruct(
            specimens.opened(specimens.specimen()), reference=replace(reference, flaws=[])
        )
