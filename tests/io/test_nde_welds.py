"""A weld in an `.nde` file is drawn as stated, or dropped with a warning."""

import json

import h5py
import nde_writer
import numpy as np
import pytest
from wedge import WELD

import keras_bclista as kb
from keras_bclista.inspection.report.drawing import part_lines
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey


def nde_capture(path, weld_angle=None, radius=None, surface="Top", **changes):
    fmc = np.random.default_rng(0).integers(-99, 99, WELD.fmc_shape).astype("int16")
    described = json.loads(json.dumps(nde_writer.description(WELD, 1)))
    specimen = described["specimens"][0]
    specimen["plateGeometry"]["surfaces"][0]["name"] = surface
    specimen["weldGeometry"] = {
        "weldAngle": weld_angle,
        "offset": 0.001,
        "hotPass": {"angle": 35, "height": 0.006},
        "upperCap": {"height": 0.0015, "width": 0.014},
        "lowerCap": {"height": 0.001},
        **changes,
    }
    if radius:
        specimen["pipeGeometry"] = {**specimen.pop("plateGeometry"), "outerRadius": radius}
    nde_writer.write(path, described, fmc.T.reshape(1, -1))
    return kb.read_capture(path)


def test_an_nde_file_gives_its_weld(tmp_path):
    weld = nde_capture(tmp_path / "a.nde", land={"height": 1e-3}).drawing.weld
    # The wedge's front is 5 mm before the centre line, and the first element 30 mm behind that.
    assert weld.centre == pytest.approx(0.035 + WELD.probe.element_x[0])
    assert (np.degrees(weld.bevel), weld.root_gap) == pytest.approx((35, 2e-3))
    assert (weld.cap_width, weld.cap_height, weld.bead_width) == pytest.approx(
        (14e-3, 1.5e-3, 2e-3)
    )
    opening = 1e-3 + 6e-3 * np.tan(np.radians(35))
    assert weld.half_width([0, 1e-3, 7e-3]) == pytest.approx([1e-3, 1e-3, opening])


@pytest.mark.slow
def test_an_nde_files_pipe_is_curved_only_across_its_axis(tmp_path):
    assert nde_capture(tmp_path / "girth.nde", 90, 0.1).drawing.outer_radius is None
    seam = nde_capture(tmp_path / "seam.nde", 0, 0.1)
    assert seam.drawing.outer_radius == 0.1
    setup = survey(seam, Settings()).setup
    # The sole is 40 mm long, so the axis lies 20 mm behind its front and 98 mm below its ends.
    first = -0.03 + 0.02 - 1j * (4e-3 + np.sqrt(0.1**2 - 0.02**2))
    elements = first + (WELD.probe.along - WELD.probe.along[0]) * np.exp(-1j * WELD.probe.tilt)
    axis = 1j * (setup.medium.water_path + 0.1)
    found = setup.probe.element_x + 1j * setup.probe.element_z - axis
    np.testing.assert_allclose(np.abs(found), np.abs(elements), atol=1e-7)


def test_a_seam_weld_runs_along_the_radius(tmp_path):
    part = nde_capture(tmp_path / "seam.nde", 0, 0.084).drawing
    plain, x = part.replace(weld=None), np.linspace(0, 0.06, 6001)
    cap = x[np.argmax(plain.top(x) - part.top(x))]
    bead = x[np.argmax(part.back(x) - plain.back(x))]
    assert (cap, bead) == pytest.approx(part.weld.centre * np.array([1, 77 / 84]), abs=3e-4)
    root, top = 1e-3 * part_lines(WELD.replace(part=part))["centre line"]
    assert np.angle(root - 0.084j) == pytest.approx(np.angle(top - 0.084j))
    assert part.from_centre_line(root) == pytest.approx(0, abs=1e-9)
    assert part.from_centre_line(complex(part.in_weld(2e-3, 5e-3))) == pytest.approx(2e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"root": {"angle": 30, "height": 3e-3}}, "double V"),
        ({"symmetry": "StraightLeft"}, "one side only"),
        ({"bevelShape": "U"}, "U bevel"),
        ({"fills": [{"angle": 10, "height": 1e-3}]}, "several angles"),
        ({"surface": "Bottom"}, "root's side"),
    ],
)
def test_what_is_no_single_v_is_dropped_with_a_warning(tmp_path, changes, cause):
    capture = nde_capture(tmp_path / "a.nde", **changes)
    assert capture.drawing is None
    assert any(cause in text for text in capture.warnings)


def test_a_helical_weld_is_named_as_imaged_flat(tmp_path):
    capture = nde_capture(tmp_path / "a.nde", 45, 0.2)
    assert capture.drawing.outer_radius is None
    assert any("imaged as flat" in text for text in capture.warnings)


def test_the_properties_name_the_operator_and_the_part(tmp_path):
    nde_writer.write(
        path := tmp_path / "a.nde",
        nde_writer.description(WELD),
        np.ones((1, np.prod(WELD.fmc_shape))),
    )
    with h5py.File(path, "r+") as file:
        file.pop("Properties", None)
        properties = {"operators": [{"name": "operator 7"}], "component": {"name": "Spool 7"}}
        file["Properties"] = json.dumps(properties)
    names = kb.read_capture(path).identifiers
    assert (names["operator"], names["part"]) == ("operator 7", "Spool 7")
