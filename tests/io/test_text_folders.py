"""A folder with a text file for each transmitter."""

import numpy as np
import pytest

import keras_bclista as kb
from keras_bclista.io.text_table import read_table

FMC = np.random.default_rng(0).integers(-99, 99, (20, 11, 11)) / 4
TIMES_US = 3 + np.arange(20) / 25
NAMES = [f"rx{number}" for number in range(1, 12)]


def write(folder, table=lambda columns: columns, name="tx{}.csv", fmc=FMC):
    """`table` makes rows of cells from a transmitter's (time, receiver) samples."""
    for number in range(fmc.shape[2]):
        lines = (",".join(map(str, row)) for row in table(fmc[..., number].tolist()))
        (folder / name.format(number + 1)).write_text("\n".join(lines))


def timed(columns, times):
    return [[time, *row] for time, row in zip(times, columns, strict=True)]


def turned(rows):
    return list(zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "heading"),
    [
        (" ", ".", "utf-8", ""),
        (", ", ".", "utf-8-sig", "# µs\r\n"),
        (";", ",", "cp1252", "Prüfung\n"),
        ("\t", ",", "utf-16", ""),
    ],
)
def test_a_folder_of_text(tmp_path, separator, mark, encoding, heading):
    fmc = np.random.default_rng(0).integers(-99, 99, (20, 11, 11)) / 4
    for number, rows in enumerate(fmc.T, 1):
        lines = (separator.join(str(value).replace(".", mark) for value in row) for row in rows)
        (tmp_path / f"5MHz tx{number}.txt").write_bytes(
            (heading + "\r\n".join(lines)).encode(encoding)
        )
    (tmp_path / "README.txt").write_text("notes")
    np.testing.assert_array_equal(kb.read_capture(tmp_path).fmc(), fmc)
    (tmp_path / "5MHz tx3.txt").unlink()
    assert "10 files for 11 receivers" in kb.read_capture(tmp_path).warnings[0]
    (tmp_path / "5MHz tx3.txt").write_text("1 2 3\n4 x 6")
    with pytest.raises(kb.InputError, match=r"tx3\.txt is no table"):
        kb.read_capture(tmp_path)


LAYOUTS = {
    "named columns": lambda rows: [["Probe 5"], NAMES, *rows],
    "numbered columns": lambda rows: [range(11), *rows],
    "a data frame's index": lambda rows: [["", *range(11)], *timed(rows, range(20))],
    "names in alphabetical order": lambda rows: turned(sorted(turned([NAMES, *rows]))),
    "named rows": lambda rows: turned([NAMES, *rows]),
    "numbered rows": lambda rows: turned([range(1, 12), *rows]),
    "trailing separators": lambda rows: [[*row, "", ""] for row in rows],
    "a spacer": lambda rows: [[*row[:4], "", *row[4:]] for row in rows],
    "a title that starts with a number": lambda rows: [["2026-01-05 weld"], [64], *rows],
}
TIMED = {
    "seconds": lambda rows: timed(rows, 1e-6 * TIMES_US),
    "a named unit": lambda rows: [["Time (ns)", *NAMES], *timed(rows, 1e3 * TIMES_US)],
    "a row of units": lambda rows: [["t", *NAMES], ["µs", *"V" * 11], *timed(rows, TIMES_US)],
    "a first row": lambda rows: turned(timed(rows, 1e-6 * TIMES_US)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_labels_and_empty_columns_are_no_samples(tmp_path, layout):
    write(tmp_path, LAYOUTS[layout])
    capture = kb.read_capture(tmp_path)
    np.testing.assert_array_equal(capture.fmc(), FMC)
    assert (capture.settings, capture.warnings) == ({}, ())


@pytest.mark.parametrize("layout", TIMED)
def test_times_give_the_sampling(tmp_path, layout):
    write(tmp_path, TIMED[layout])
    capture = kb.read_capture(tmp_path)
    np.testing.assert_array_equal(capture.fmc(), FMC)
    assert capture.settings == pytest.approx({"sampling_mhz": 25, "start_us": 3})


def test_a_late_start_in_no_unit_is_warned_of(tmp_path):
    write(tmp_path, lambda rows: timed(rows, TIMES_US))
    assert "starts at 3; check `start_us`" in kb.read_capture(tmp_path).warnings[0]


def test_an_empty_column_keeps_its_receivers_place(tmp_path):
    symmetric = FMC + FMC.swapaxes(1, 2)
    write(tmp_path, lambda rows: [[*row[:4], "", *row[5:]] for row in rows], fmc=symmetric)
    symmetric[:, 4, 4] = 0
    np.testing.assert_array_equal(kb.read_capture(tmp_path).fmc(), symmetric)


@pytest.mark.parametrize("cell", ["n/a", "", "1.2.3"])
@pytest.mark.parametrize("column", [0, 10])
def test_a_damaged_first_row_is_no_heading(tmp_path, cell, column):
    def damaged(rows):
        rows[0][column] = cell
        return rows

    write(tmp_path, damaged)
    with pytest.raises(kb.InputError, match=f"line 1 has .* in column {column + 1}"):
        kb.read_capture(tmp_path)


@pytest.mark.parametrize(
    ("wanted", "others", "variable"),
    [
        ("U_{}_Sample1.txt", ["U_mean_{}_Sample1.txt"], "U"),
        ("U_mean_{}_Sample1.txt", ["U_{}_Sample1.txt"], "U_mean"),
        ("run1_tx{}.txt", ["run10_tx{}.txt", "run2_tx{}.txt"], "run1"),
        ("tx{}_raw.txt", ["tx{}_mean.txt"], "*_raw*"),
        ("tx{}.csv", ["tx{}.txt"], "tx*.csv"),
    ],
)
def test_one_of_several_series(tmp_path, wanted, others, variable):
    write(tmp_path, name=wanted)
    for name in others:
        write(tmp_path, name=name, fmc=-FMC)
    np.testing.assert_array_equal(kb.read_capture(tmp_path, variable=variable).fmc(), FMC)
    for wrong in (None, "absent"):
        with pytest.raises(kb.InputError, match="give `variable`"):
            kb.read_capture(tmp_path, variable=wrong)


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    (path := tmp_path / "tx1.csv").write_text(f"# a comment\n{cell},2,7\n3,5,1\n4,9,2\n")
    with pytest.raises(kb.InputError, match="line 2 has"):
        read_table(path)
