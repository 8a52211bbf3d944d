"""Files that look like something else are read as they are, or refused by name."""

import h5py
import numpy as np
import pytest
import specimens
from writers import FMC

import keras_bclista as kb
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.simulation.phantom import Flaw


def line_scan(count):
    x, time = (np.arange(count) - count / 2) * 0.5, np.arange(260) / 25

    def echo(path_mm):
        late = time - path_mm[:, None] / 5.9
        return np.exp(-((late / 0.17) ** 2)) * np.cos(2 * np.pi * 5 * late)

    hole = np.exp(-(((x - 3) / 2) ** 2))[:, None] * echo(2 * np.hypot(x - 3, 12))
    return echo(0 * x + 44) + 0.3 * hole + np.random.default_rng(0).normal(0, 0.002, hole.shape)


@pytest.mark.parametrize(("count", "elements"), [(121, 11), (120, 15), (100, 10), (66, 11)])
def test_a_line_scan_is_no_matrix_unless_the_user_says_so(count, elements):
    with pytest.raises(kb.InputError, match="line scan"):
        kb.read_capture(line_scan(count), axes="trace,time")
    assert kb.read_capture(line_scan(count), elements=elements).num_elements == elements


@pytest.mark.parametrize("snr_db", [-10, 20, 200])
@pytest.mark.parametrize("flaws", [[], [Flaw(0, 9)], [Flaw(6, 5)]])
@pytest.mark.parametrize("effects", [[], ["ring-down", "surface-wave", "scatter"]])
def test_a_matrix_is_no_line_scan(flaws, effects, snr_db):
    fmc = specimens.specimen(flaws, effects=effects, snr_db=snr_db).T
    for traces in (fmc.reshape(256, -1), fmc[np.triu_indices(16)]):
        assert kb.read_capture(traces, axes="trace,time").num_elements == 16


def test_onde_is_read_only_as_an_array_that_the_user_names(tmp_path):
    with h5py.File(path := tmp_path / "block.onde", "w") as file:
        file.attrs["ONDE:FILETYPE"] = "ONDE_UT"
        file["data"] = FMC
    with pytest.raises(kb.InputError, match="is an ONDE file"):
        kb.read_capture(path)
    assert "ONDE" in kb.read_capture(path, variable="data").warnings[0]


def test_an_empty_attribute_counts_as_absent(tmp_path):
    write_mfmc(
        path := tmp_path / "a.mfmc", specimens.SETUP, [specimens.specimen()], np.zeros((1, 3))
    )
    with h5py.File(path, "r+") as file:
        file["SEQUENCE_1"].attrs.update(OPERATOR=h5py.Empty("S1"), WEDGE_VELOCITY=h5py.Empty("f8"))
        file["PROBE_1"].attrs.update(PROBE_TAG=b"5L8", PROBE_SERIAL_NUMBER=h5py.Empty("S1"))
    names = kb.read_capture(path).identifiers
    assert (names["operator"], names["probe"]) == ("", "5L8")


@pytest.mark.slow
def test_a_line_scan_lists_its_hole():
    flags = {"pitch_mm": 0.5, "sampling_mhz": 25, "velocity": 5900}
    (flaw,) = kb.reconstruct(kb.read_capture(line_scan(48), axes="position,time", **flags)).flaws
    assert (flaw.x_mm, flaw.z_mm) == pytest.approx((3.25, 12), abs=0.2)


def test_a_line_scan_is_read_by_its_positions():
    scan = line_scan(20)
    fmc = kb.read_capture(scan.T, axes="time,position").fmc()
    np.testing.assert_allclose(np.diagonal(fmc, axis1=1, axis2=2), scan.T, atol=1e-6)
    assert not fmc[:, 0, 1].any()
