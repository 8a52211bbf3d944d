"""Flaws across frames, runs that are killed, and several files and machines."""

import csv
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import specimens
import wedge
from scipy import special

import keras_bclista as kb
from keras_bclista import workers
from keras_bclista.inspection.scan import frames
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.simulation.phantom import Flaw, Phantom

COUNT, STEP_MM = 30, 0.5
EXTENTS = {Flaw(-2.1, 8.2): (3.5, 11.5), Flaw(1.7, 11.5, -6): (8.5, 22.5)}
SMALL = ["--x-range", -4, 4, "--z-range", 6, 13]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """Across the array's plane. Frame 15 is damaged, and in frame 26 the probe is lifted."""
    path, rng = tmp_path_factory.mktemp("scan") / "scan.mfmc", np.random.default_rng(0)
    y = np.arange(COUNT)[:, None, None, None]
    fmc = specimens.specimen([], wall_mm=16, snr_db=200) * (y != 26)
    for flaw, (start, end) in EXTENTS.items():
        share = special.ndtr(y - start) - special.ndtr(y - end)
        fmc = fmc + share * specimens.specimen([flaw], snr_db=200)
    fmc += rng.normal(0, 0.1, fmc.shape)
    fmc[15, 9] = np.nan
    write_mfmc(path, specimens.SETUP, fmc, np.outer(range(COUNT), [0, 1e-3 * STEP_MM, 0]))
    return path


@pytest.fixture(scope="module")
def unbroken(scan):
    return kb.reconstruct(kb.read_capture(scan), **specimens.REGION)


def assert_same_flaws(rows, result):
    columns = ["x_mm", "z_mm", "amplitude_db", "first_frame", "last_frame", "scan_length_mm"]
    found = [[float(row[name]) for name in columns] for row in rows]
    expected = [[getattr(flaw, name) for name in columns] for flaw in result.flaws]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
def test_a_flaw_is_one_row_with_its_length_and_gaps_are_no_sound_metal(unbroken, tmp_path):
    assert [(flaw.x_mm, flaw.z_mm, flaw.scan_length_mm) for flaw in unbroken.flaws] == [
        pytest.approx((*flaw[:2], STEP_MM * (end - start)), abs=0.2)
        for flaw, (start, end) in EXTENTS.items()
    ]
    for flaw, (start, end) in zip(unbroken.flaws, EXTENTS.values(), strict=True):
        assert flaw.scan_mm == pytest.approx(STEP_MM * (start + end) / 2, abs=STEP_MM)
        assert start - 4 < flaw.first_frame < start < end < flaw.last_frame < end + 4
    warned = [text.split(": ")[0] for text in unbroken.report["warnings"] if "NOT INSP" in text]
    assert warned == ["frame 15", "frame 26"]
    unbroken.save(tmp_path)
    thickness = np.load(tmp_path / "result.npz")["thickness_mm"]
    assert np.flatnonzero(np.isnan(thickness).all(axis=1)).tolist() == [15, 26]
    assert np.nanmax(np.abs(thickness - 16)) < 0.1


@pytest.mark.slow
def test_without_a_wall_lost_coupling_shows_as_missing_grain():
    grain = specimens.specimen([], effects=["grain"], snr_db=200)
    fmc = grain * np.reshape([1, 0.7, 0.02, 1.2, 1], (5, 1, 1, 1))
    fmc += np.random.default_rng(0).normal(0, 0.2 * grain.std(), fmc.shape)
    result = kb.reconstruct(specimens.opened(fmc), **specimens.REGION)
    warned = [text.split(": ")[0] for text in result.report["warnings"] if "NOT INSP" in text]
    assert (warned, result.flaws) == (["frame 2"], [])


@pytest.mark.parametrize("step_mm", [1.5, -1.5])
@pytest.mark.slow
def test_a_scan_along_the_array_sees_each_flaw_again(step_mm):
    fmc = Phantom(specimens.SETUP, specimens.FLAWS, num_frames=3, step_mm=step_mm).frames()
    capture = specimens.opened(np.array(list(fmc)))
    result = kb.reconstruct(capture, scan_step_mm=step_mm, scan_along=True, z_range_mm=(6, 13))
    assert [(f.x_mm, f.z_mm, f.first_frame, f.last_frame) for f in result.flaws] == [
        pytest.approx((*flaw[:2], 0, 2), abs=0.1) for flaw in specimens.FLAWS
    ]


@pytest.mark.slow
def test_a_weld_scan_in_one_file_for_each_position(tmp_path, bclista):
    """The pore lies 1 mm beyond the centre line, in the files 9 and 10."""
    for number in range(8, 12):
        pores = [Flaw(17, wedge.TOP + 4)] * (number in (9, 10))
        fmc = specimens.specimen(pores, wedge.WELD.replace(views=("T-T",)))
        write_mfmc(tmp_path / f"weld_{number}.mfmc", wedge.WELD, [fmc], np.zeros((1, 3)))
    flags = ["--one-scan", "--scan-step-mm", 2, "--thickness-mm", 7, "--weld-centre-mm", 16]
    flags += ["--views", "T-T", "--x-range", 12, 22, "--out", tmp_path / "out"]
    assert bclista("reconstruct", *sorted(tmp_path.glob("*.mfmc")), *flags)[0] == 0
    (row,) = csv.DictReader((tmp_path / "out" / "flaws.csv").read_text().splitlines())
    place = [float(row[name]) for name in ("scan_mm", "from_centre_line_mm", "depth_mm")]
    assert place == pytest.approx([3, 1, 4], abs=0.2)


@pytest.mark.slow
def test_frames_keep_their_numbers_in_a_part(scan, tmp_path, bclista):
    (mine := tmp_path / "unfinished" / "frame_1.npz").parent.mkdir()
    mine.touch()
    assert bclista("reconstruct", scan, "--frames", "19:22", "--out", tmp_path, *SMALL)[0] == 0
    (row,) = csv.DictReader((tmp_path / "flaws.csv").read_text().splitlines())
    assert (row["first_frame"], row["last_frame"]) == ("19", "21")
    assert list(mine.parent.iterdir()) == [mine]
    assert "0 to 29" in bclista("reconstruct", scan, "--frames", "40:", "--out", tmp_path)[2]


def test_a_killed_run_resumes_and_refuses_other_settings(scan, tmp_path, bclista, monkeypatch):
    flags = ["reconstruct", scan, "--out", tmp_path, *SMALL, "--frames", "9:15"]
    with subprocess.Popen([sys.executable, "-m", "keras_bclista", *map(str, flags)]) as process:
        while process.poll() is None and len(list(tmp_path.glob("unfinished/*.npz"))) < 3:
            time.sleep(0.005)
        process.kill()
    finished = sorted(tmp_path.glob("unfinished/*.npz"))
    finished[0].write_bytes(b"")  # as after a power cut
    assert "frames" in bclista(*flags, "--frames", "3:4")[2]
    assert "differs in pixel_mm" in bclista(*flags, "--pixel-mm", 0.25)[2]

    repeated, inspect = [], frames.FrameWork.__call__
    monkeypatch.setattr(
        frames.FrameWork, "__call__", lambda *call: repeated.append(call[1]) or inspect(*call)
    )
    assert bclista(*flags)[0] == 0
    kept = {int(path.stem[-7:]) for path in finished[1:]}
    assert sorted(repeated) == sorted({*range(9, 15)} - kept)
    unbroken = kb.reconstruct(kb.read_capture(scan), frames=slice(9, 15), **specimens.REGION)
    assert_same_flaws(csv.DictReader((tmp_path / "flaws.csv").read_text().splitlines()), unbroken)
    assert not (tmp_path / "unfinished").exists()


@pytest.mark.slow
def test_two_workers_of_which_one_is_killed(scan, unbroken):
    with workers.connected(2, None) as client:
        pids = client.run(lambda: psutil.Process().pid)
        listening = {
            each.laddr.ip
            for process in [psutil.Process(), *map(psutil.Process, pids.values())]
            for each in process.net_connections()
            if each.status == psutil.CONN_LISTEN
        }
        assert listening == {"127.0.0.1"}

        def kill_one(done, total):
            if done == 3:
                psutil.Process(min(pids.values())).kill()

        capture = kb.read_capture(scan)
        result = kb.reconstruct(capture, client=client, progress=kill_one, **specimens.REGION)
    assert_same_flaws(map(vars, result.flaws), unbroken)


@pytest.mark.parametrize("machines", [[], ["--workers", 1]])
@pytest.mark.slow
def test_one_bad_file_does_not_stop_the_others(tmp_path, bclista, machines):
    paths = [tmp_path / "a" / "block.mfmc", tmp_path / "bad.mfmc", tmp_path / "b" / "block.mfmc"]
    paths[1].write_text("not a capture")
    for path, flaw in zip(paths[::2], specimens.FLAWS, strict=True):
        Phantom(specimens.SETUP, [flaw]).save(path)
    code, _, errors = bclista("reconstruct", *paths, "--out", tmp_path, *SMALL, *machines)
    assert (code, "bad.mfmc" in errors, "1 of 3 files" in errors) == (1, True, True)
    for name, flaw in zip(["block", "block_2"], specimens.FLAWS, strict=True):
        (row,) = csv.DictReader((tmp_path / name / "flaws.csv").read_text().splitlines())
        assert float(row["x_mm"]) == pytest.approx(flaw.x_mm, abs=0.1)
