"""A scan that is kept as one file for each position, and what identifies a capture."""

import hashlib
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import specimens
from writers import FLAGS, FMC

import keras_bclista as kb
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.io.series import in_natural_order


def mfmc_at(path, y_mm):
    frame = np.random.default_rng(0).normal(size=specimens.SETUP.fmc_shape)
    write_mfmc(path, specimens.SETUP, [frame], np.array([[0, 1e-3 * y_mm, 0]]))
    return path


@pytest.mark.parametrize(
    "names",
    [
        ["pos_2.npy", "pos_10.npy"],
        ["scan-1.npy", "scan-2.npy", "scan-10.npy"],
        ["y_-10.npy", "y_-2.5.npy", "y_0.npy", "y_2.25.npy", "y_2.5.npy"],
        ["line2/9.npy", "line2/10.npy", "line10/1.npy"],
    ],
)
def test_files_are_ordered_by_their_numbers(names):
    assert in_natural_order(map(Path, reversed(names))) == list(map(Path, names))


@pytest.mark.parametrize(
    ("names", "between"),
    [
        ("pos_1 pos_2 pos_6 pos_7", "pos_2.npy and pos_6.npy"),
        ("y_-5 y_-2.5 y_2.5", "y_-2.5.npy and y_2.5.npy"),
        ("5mhz_r1c1 5mhz_r1c2 5mhz_r1c3 5mhz_r2c1 5mhz_r2c3", "5mhz_r2c1.npy and 5mhz_r2c3.npy"),
        ("1_103015 2_103022 4_103041", "2_103022.npy and 4_103041.npy"),
        ("pos_10 pos_20 pos_30", None),
        ("at_103015 at_103022 at_103041", None),
        ("left right", None),
    ],
)
def test_a_gap_in_the_numbers_is_named(tmp_path, names, between):
    paths = [tmp_path / f"{name}.npy" for name in names.split()]
    for path in paths:
        np.save(path, FMC)
    gaps = kb.read_capture(paths).gaps
    assert f"between {between}, so" in gaps[0] if between else gaps == ()


@pytest.mark.untrusted
def test_the_frames_come_in_the_lists_order_here_and_in_another_process(tmp_path):
    paths = [tmp_path / f"{gain}.npy" for gain in (3, 1, 2)]
    for path in paths:
        np.save(path, int(path.stem) * FMC)
    capture = pickle.loads(pickle.dumps(kb.read_capture(paths, **FLAGS).reopen))()
    frames = [capture.fmc(frame) for frame in range(capture.num_frames)]
    np.testing.assert_array_equal(frames, [3 * FMC, FMC, 2 * FMC])


@pytest.mark.parametrize(("places", "expected"), [([5, 7], [5e-3, 7e-3]), ([0, 0], None)])
def test_positions_count_only_if_they_differ(tmp_path, places, expected):
    paths = [mfmc_at(tmp_path / f"{number}.mfmc", y) for number, y in enumerate(places)]
    positions = kb.read_capture(paths).positions
    assert (None if positions is None else positions[:, 1].tolist()) == expected


def test_a_file_of_another_measurement_is_named(tmp_path):
    np.save(tmp_path / "a.npy", FMC)
    np.save(tmp_path / "b.npy", FMC[:-1])
    with pytest.raises(kb.InputError, match=r"b\.npy differs from .*a\.npy in num_samples"):
        kb.read_capture([tmp_path / "a.npy", tmp_path / "b.npy"])


def test_the_checksum_and_the_names_are_the_files(tmp_path):
    with h5py.File(path := mfmc_at(tmp_path / "a.mfmc", 0), "r+") as file:
        file["SEQUENCE_1"].attrs["OPERATOR"] = "Prüfer 2"
        file["PROBE_1"].attrs.update(PROBE_TAG=np.bytes_("5L16"), PROBE_SERIAL_NUMBER="0042")
    capture = kb.read_capture(path)
    assert capture.identifiers == {"operator": "Prüfer 2", "probe": "5L16 0042", "recorded": ""}
    assert capture.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
