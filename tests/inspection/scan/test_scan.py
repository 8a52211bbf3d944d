"""Joining findings from frame to frame."""

from dataclasses import replace

import numpy as np
import pytest

from keras_bclista.inspection.scan.findings import FlawFinding
from keras_bclista.inspection.scan.joining import joined, without_chance_peaks, without_fading_ends
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.scan.record import FrameRecord
from keras_bclista.inspection.scan.rows import Flaw, Indication

FLAW = Flaw(1, "point", 0, 8, 8, 1, 1, np.nan, 0, "L-L", 0, 0)  # at x = 0, z = 8 mm
ROW = Indication(0, 0, 8, 0, 1, 1, 1, "sparse")


def test_a_marginal_peak_needs_a_second_frame():
    lone, clear, repeated = (
        FlawFinding(
            replace(FLAW, first_frame=3, last_frame=last), 1, [replace(ROW, significance=level)]
        )
        for last, level in [(3, 4.6), (3, 5), (4, 4.2)]
    )
    kept, (held,) = without_chance_peaks([lone, clear, repeated], 300)
    assert (kept, held.significance, held.held_back) == ([clear, repeated], 4.6, "in_clutter")
    assert without_chance_peaks([lone], 10)[0] == [lone]


@pytest.mark.parametrize(
    ("frames", "x_mm", "amplitude", "left"),
    [
        pytest.param([2, 7, 10, 13], 0.5, 0.1, [], id="fading"),
        pytest.param([7, 11], 0.5, 0.1, [11], id="after sound metal"),
        pytest.param([7], 3, 0.1, [7], id="beside it"),
        pytest.param([7], 0.5, 0.6, [7], id="as strong"),
    ],
)
def test_only_a_flaws_fading_end_is_explained_by_it(frames, x_mm, amplitude, left):
    flaw = replace(FLAW, first_frame=4, last_frame=6)
    echo = {"x_mm": x_mm, "z_mm": 8, "amplitude": amplitude}
    records = [FrameRecord(frame, unexplained=[echo]) for frame in frames]
    path = ScanPath.of_steps(20, 1, False)
    records = without_fading_ends(records, [FlawFinding(flaw, 1, [])], path, 1.2)
    assert [record.frame for record in records if record.unexplained] == left


LINE = [(0, y) for y in range(14)]
WOBBLE = np.random.default_rng(0).uniform(-0.1, 0.1, (14, 2))
DRIVES = {
    "an even line": LINE,
    "backwards": LINE[::-1],
    "a long move": [*LINE, (0, 40)],
    "a pause": [*LINE[:6], *[LINE[6]] * 20, *LINE[7:]],
    "uneven steps": [(0, y) for y in (0, 1, 1.4, 2, 3, 4.5, 6, 6.3, 8, 10, 11, 11.7, 12, 13)],
    "wobble": LINE + WOBBLE,
    "a raster with flybacks": [(x, y) for x in (0, 2, 4) for _, y in LINE],
    "a serpentine raster": [*LINE, *[(2, y) for _, y in LINE[::-1]]],
    "a raster of lines along the array": [(x, y) for _, y in LINE for x in (0, 1, 2)],
}


@pytest.mark.parametrize("drive", DRIVES)
def test_however_a_scan_is_driven_it_gives_the_same_flaws(drive):
    """Two flaws at x = 1, each 2 mm long, with 8 mm of sound metal between them."""
    places = np.array(DRIVES[drive], float)
    found = [
        FlawFinding(replace(FLAW, x_mm=1 - x, first_frame=n, last_frame=n), 1, [])
        for n, (x, y) in enumerate(places)
        if 0.5 < y % 10 < 2.5
    ]
    path = ScanPath.of_positions(1e-3 * np.pad(places, [(0, 0), (0, 1)]), (1, 0, 0))
    flaws = [each.flaw for each in joined(found, path, list(range(len(places))), 1.2)]
    assert [flaw.scan_length_mm for flaw in flaws] == pytest.approx([2, 2], abs=0.2)
    assert sorted(flaw.scan_mm for flaw in flaws) == pytest.approx([1.5, 11.5], abs=0.3)
    assert [flaw.x_mm + places[0, 0] for flaw in flaws] == pytest.approx([1, 1], abs=1e-3)


def test_a_finding_joins_any_member_of_a_flaw():
    found = [
        FlawFinding(replace(FLAW, x_mm=slip, first_frame=n, last_frame=n), 1, [])
        for n, slip in enumerate([0, 0.1, 0.75, -0.65, 0])
    ]
    (whole,) = joined(found, ScanPath.of_steps(5, 1, False), list(range(5)), 1.18)
    assert (whole.flaw.first_frame, whole.flaw.last_frame) == (0, 4)
