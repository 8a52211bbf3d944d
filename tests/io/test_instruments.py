"""Fields that change what a file's samples mean: wedges, laws, gains and placements."""

import json

import fastjsonschema
import h5py
import nde_writer
import numpy as np
import pytest
import specimens
import writers
from reference import relative_error
from setups import random_geometry, small_probe
from writers import FMC, HALVES

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.io.nominal import nominal_setup
from keras_bclista.simulation.phantom import Flaw
from keras_bclista.simulation.weld import weld_setup

WEDGE = weld_setup(7).replace(sampling=kb.Sampling(rate=25e6, num_samples=70, start_time=1e-6))
PLANE_WAVES = WEDGE.replace(
    firings=[kb.Firing.plane_wave(WEDGE.probe, WEDGE.medium, angle, "T") for angle in (0.8, 1.1)]
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "capture"


def assert_describes(capture, setup):
    sizes = capture.num_elements, capture.num_samples
    found = nominal_setup(capture.settings, *sizes, setup.views, capture.spacing, capture.laws)
    for name in ("element_x", "element_z", "element_width"):
        np.testing.assert_allclose(
            getattr(found.probe, name), getattr(setup.probe, name), atol=1e-9
        )
    for name in ("water_path", "couplant_velocity", "velocity", "shear_velocity", "thickness"):
        assert getattr(found.medium, name) == pytest.approx(getattr(setup.medium, name))
    assert found.firings == setup.firings


@pytest.mark.parametrize(
    "setup",
    [
        PLANE_WAVES,
        random_geometry(4),
        WEDGE.replace(
            probe=WEDGE.probe.replace(positions=np.array([-3, -2.4, -1, 0, 0.7, 2, 3]) * 5e-4)
        ),
    ],
)
def test_mfmc_keeps_a_wedge_laws_and_uneven_elements(path, setup):
    fmc = np.random.default_rng(0).standard_normal(setup.fmc_shape).astype("f4")
    write_mfmc(path, setup, [fmc], np.zeros((1, 3)))
    capture = kb.read_capture(path, thickness_mm=1e3 * setup.medium.thickness)
    assert_describes(capture, setup)
    np.testing.assert_array_equal(capture.fmc(), fmc)
    assert not capture.warnings
    with h5py.File(path, locking=False) as file:
        major, minor = (file[f"PROBE_1/ELEMENT_{axis}"][0] for axis in ("MAJOR", "MINOR"))
        assert np.cross(major, minor)[2] > 0
        assert file["SEQUENCE_1/MFMC_DATA"].maxshape[0] is None


def test_mfmc_gains_weights_and_delays_are_undone(path):
    setup = small_probe(7)
    weights, late, curve = (
        np.array([1, -2, 0.5, 0, 1, -1, 3]),
        np.arange(7) * 31e-9,
        np.linspace(1, 9, 140),
    )
    stored = np.empty(setup.fmc_shape)
    for rx, tx in np.ndindex(7, 7):
        delayed = setup.replace(pulse=setup.pulse.replace(delay=late[rx] + late[tx]))
        stored[:, rx, tx] = (
            50 * curve * weights[rx] * weights[tx] * kb.simulate(delayed, 0, 7e-3)[:, rx, tx]
        )

    def edit(_, sequence, laws):
        sequence.update(DAC_CURVE=curve)
        sequence.attrs["RECEIVER_AMPLIFIER_GAIN"] = 50
        for law, weight, delay in zip(laws, weights, late, strict=True):
            law.update(WEIGHTING=[weight], DELAY=[delay])

    writers.mfmc(path, stored, edit=edit)
    expected = kb.simulate(setup, 0, 7e-3) * (np.outer(weights, weights) != 0)
    assert relative_error(kb.read_capture(path).fmc(), expected) < 1e-3


def test_mfmc_a_probe_that_moves_or_leans_is_reported(path):
    def edit(_, sequence, __):
        sequence["PROBE_PLACEMENT_INDEX"][0, 10:] = 1
        sequence["PROBE_X_DIRECTION"] = [[[0, 0.8, 0.6]]] * 2
        sequence["PROBE_Y_DIRECTION"] = [[[-1, 0, 0]]] * 2

    writers.mfmc(path, [FMC] * 2, edit=edit)
    capture = kb.read_capture(path)
    assert "moves by up to 2 mm within a frame" in capture.warnings[0]
    assert "leans by up to 36.9 degrees" in capture.warnings[1]
    assert capture.heading == pytest.approx((0, 0.8, 0.6))


@pytest.mark.parametrize("tx", [[1], [4] * 7])
def test_brain_with_one_transmitter_is_a_plane_wave(path, tx):
    changes = {"time_data": HALVES[..., 0], "tx": tx, "rx": np.arange(1, 8)}
    writers.mat5(path, {"exp_data": writers.brain_struct(FMC) | changes})
    capture = kb.read_capture(path)
    np.testing.assert_array_equal(capture.fmc(), HALVES[..., :1])
    assert capture.laws.tolist() == [[[0] * 7, [1] * 7]]


@pytest.mark.parametrize(
    ("fields", "settings", "warning"),
    [
        (
            {"material": {"vel_spherical_harmonic_coeffs": [[0, 3000, 0], [9, 0, 9]]}},
            {"velocity": 3000},
            "anisotropic",
        ),
        (
            {"material": 0, "vel_elipse": [7000, 3000], "ph_velocity": 5000},
            {"velocity": 3000},
            "anisotropic",
        ),
        ({"material": {"ph_velocity": 6100}}, {"velocity": 6100}, None),
        (
            {"instrument_delay": 5e-7, "location": {"standoff": 0.02, "angle1": 0}},
            {"delay_us": 0.5, "water_path_mm": 20},
            None,
        ),
        ({"location": {"standoff": 0, "angle1": 5}}, {}, "taken from its echo"),
        (
            {
                "material_L_velocity": 6100,
                "material_T_velocity": 3200,
                "water_velocity": 1420,
                "material_thickness": 0.025,
            },
            {
                "velocity": 6100,
                "shear_velocity": 3200,
                "couplant_velocity": 1420,
                "thickness_mm": 25,
            },
            None,
        ),
        ({"material_L_velocity": 0}, {"velocity": 5900}, None),
    ],
)
def test_brains_rarer_fields(path, fields, settings, warning):
    writers.mat5(path, {"exp_data": writers.brain_struct(FMC, **fields)})
    capture = kb.read_capture(path)
    assert settings.items() <= capture.settings.items()
    assert [warning in text for text in capture.warnings] == [True] * bool(warning)
    assert capture.immersed == (not settings)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("angle", [15, -15])
def test_brains_angle_rises_with_x_from_the_first_elements_height(path, angle, order):
    location, x = {"standoff": 0.02, "angle1": angle}, writers.centres(7)[::order]
    writers.mat5(path, {"exp_data": writers.brain_struct(FMC, positions=x, location=location)})
    found = nominal_setup(kb.read_capture(path).settings | {"shear_velocity": 3200}, 7, 70)
    heights = 0.02 + (x[:, 0] - x[0, 0]) * np.sin(np.radians(angle))
    np.testing.assert_allclose(found.medium.water_path - found.probe.element_z, heights)


@pytest.mark.parametrize(("normal_deg", "believed_deg"), [(-36, 36), (20, 20)])
def test_mfmc_a_wedge_that_contradicts_the_placement(path, normal_deg, believed_deg):
    write_mfmc(path, WEDGE, [HALVES], np.zeros((1, 3)))
    with h5py.File(path, "r+") as file:
        angle = np.radians(normal_deg)
        file["PROBE_1"].attrs["WEDGE_SURFACE_NORMAL"] = [-np.sin(angle), 0, np.cos(angle)]
    capture = kb.read_capture(path)
    assert capture.settings["wedge_angle_deg"] == pytest.approx(believed_deg)
    assert f"by {normal_deg}.0 degrees, but the probe's placement by 36.0" in capture.warnings[0]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f8"])
def test_zeros_that_pad_unsigned_samples_are_no_signal(dtype):
    fmc = 128 + FMC // 20
    read = kb.read_capture(np.pad(fmc, [(3, 90), (0, 0), (0, 0)]).astype(dtype)).fmc()
    np.testing.assert_array_equal(read[3:73], fmc)
    np.testing.assert_array_equal(read[[0, -1]], [np.median(fmc, axis=0)] * 2)


def test_a_half_matrix_without_its_diagonal():
    tx, rx = np.triu_indices(7, 1)
    assert "give `elements` 7" in kb.read_capture(FMC[:, rx, tx]).warnings[0]
    np.testing.assert_array_equal(
        kb.read_capture(FMC[:, rx, tx], elements=7).fmc(), FMC * (1 - np.eye(7))
    )


def test_plain_plane_waves_and_sparse_transmitters(path):
    for array, angles in [(HALVES[..., 0], [0]), (HALVES[..., :3].T, [-5, 0, 5])]:
        capture = kb.read_capture(array, plane_waves_deg=angles)
        np.testing.assert_array_equal(capture.fmc(), HALVES[..., : len(angles)])
    writers.npz(path, y=FMC[..., [0, 3]], tx=[1, 4])
    fired = np.isin(range(7), [0, 3])
    np.testing.assert_array_equal(kb.read_capture(path).fmc(), FMC * (fired | fired[:, None]))


@pytest.mark.parametrize("setup", [WEDGE, PLANE_WAVES])
def test_the_tests_nde_files_follow_evidents_schema(measured, setup):
    for name, value in [
        ("Setup", nde_writer.description(setup)),
        ("Properties", nde_writer.PROPERTIES),
    ]:
        schema = json.loads((measured / "nde" / f"{name}-Schema-4.3.0.json").read_text("utf-8-sig"))
        fastjsonschema.validate(schema, json.loads(json.dumps(value)))


@pytest.mark.parametrize("setup", [WEDGE, PLANE_WAVES])
def test_nde_with_its_wedge_specimen_and_scan(path, setup):
    fmc = HALVES[..., : setup.fmc_shape[2]]
    nde_writer.write(path, nde_writer.description(setup, 2), [0 * fmc.ravel(), fmc.T.ravel()])
    capture = kb.read_capture(path)
    assert_describes(capture, setup)
    np.testing.assert_allclose(capture.fmc(1), fmc * (100 / 32767), atol=1e-6)
    across = -0.035 - setup.probe.element_x[0]
    np.testing.assert_allclose(capture.positions[:, :2], [[0.01, across], [0.012, across]])
    assert capture.heading == (0, 1, 0)


def test_nde_with_a_reversed_probe_and_ragged_traces(path):
    described = nde_writer.description(WEDGE)
    described["probes"][0]["wedgeAssociation"]["orientation"] = "Reverse"
    described["probes"][0]["phasedArrayLinear"]["elements"][1]["enabled"] = False
    beams = described["groups"][0]["processes"][0]["ultrasonicMatrixCapture"]["beams"]
    beams[0]["receivers"][0].update(ascanStart=1.4e-6, ascanLength=2.4e-6)
    nde_writer.write(path, described, [HALVES.T.ravel()[10:]])
    capture = kb.read_capture(path)
    np.testing.assert_allclose(capture.fmc()[10:, ::-1, ::-1] * 327.67, HALVES[10:], atol=1e-2)
    assert capture.settings["dead_elements"] == [6]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda group: group["datasets"][0].update(dataClass="TfmValue"), "only TFM images"),
        (lambda group: group.update(processes=[]), "already summed"),
        (lambda group: group["datasets"][0].update(path="/Public/1"), "holds no numbers"),
        (lambda group: group["datasets"][0].pop("dataValue"), "lacks 'dataValue'"),
    ],
)
def test_nde_without_a_raw_capture_says_so(path, edit, cause):
    described = nde_writer.description(WEDGE)
    edit(described["groups"][0])
    nde_writer.write(path, described, [HALVES.T.ravel()])
    with pytest.raises(kb.InputError, match=cause):
        kb.read_capture(path)


@pytest.mark.parametrize("rows", [7, 0.5])
def test_nde_rows_must_hold_the_stated_a_scans(path, rows):
    samples = np.resize(HALVES, 7 * 7 * 140)
    described = nde_writer.description(
        WEDGE.replace(sampling=kb.Sampling(rate=25e6, num_samples=140))
    )
    nde_writer.write(path, described, samples.reshape(7, -1) if rows > 1 else [np.tile(samples, 2)])
    with pytest.raises(kb.InputError, match="ascanLength makes 6,860 samples"):
        kb.read_capture(path)


@pytest.mark.parametrize(
    ("mark", "order"), [({"lastCellRewrited": 2}, [2, 3, 0, 1]), ({"unit": "Degree"}, [0, 1, 2, 3])]
)
def test_nde_a_scan_against_time_or_angle_in_its_data_mapping(path, mark, order):
    described = nde_writer.description(WEDGE, 4)
    grid = {"dimensions": [{"axis": "UCoordinate", "quantity": 4, "resolution": 1, **mark}]}
    described["dataMappings"] = [{"id": 0}, {"id": 5, "discreteGrid": grid}]
    described["groups"][0]["processes"][0]["dataMappingId"] = 5
    nde_writer.write(path, described, np.outer(range(4), np.ones(HALVES.size)))
    capture = kb.read_capture(path)
    assert [round(327.67 * capture.read_traces(n)[0, 0]) for n in range(4)] == order
    assert capture.positions is None


@pytest.mark.parametrize(
    ("dataset", "remedy"),
    [({"ascan": {}}, "record it again"), ({"elementaryAscan": {"path": "/a"}}, "in /a as a .npy")],
)
def test_nde_of_version_3_gets_a_remedy_that_works(path, dataset, remedy):
    with h5py.File(path, "w") as file:
        file["Domain/Setup"] = json.dumps({"groups": [{"dataset": dataset}]})
    with pytest.raises(kb.InputError, match=remedy):
        kb.read_capture(path)


@pytest.mark.parametrize("first", [0, 24])
@pytest.mark.slow
def test_nde_with_part_of_the_probe(path, first):
    described = nde_writer.description(specimens.SETUP)
    del described["wedges"]
    probe = described["probes"][0]["phasedArrayLinear"]
    probe["primaryAxis"]["elementQuantity"] = 40
    for element in probe["elements"]:
        element["primaryIndex"] += first
    fmc = specimens.specimen([Flaw(1, 9)], wall_mm=20)
    nde_writer.write(path, described, [3000 * fmc.T.ravel()])
    result = kb.reconstruct(kb.read_capture(path))
    assert [(flaw.x_mm, flaw.depth_mm) for flaw in result.flaws] == [
        pytest.approx((1 + 0.6 * (first - 12), 9), abs=0.1)
    ]
    assert result.report["thickness_mm"] == pytest.approx(20, abs=0.1)
    assert result.report["warnings"] == [
        f"the file holds 16 of the probe's 40 elements, from {first + 1} to {first + 16}; "
        "x is still counted from the probe's centre"
    ]


@pytest.mark.parametrize("zero", ["first", "centre"])
@pytest.mark.slow
def test_either_time_zero_of_plane_waves(zero):
    angles, x, time = [-15, -7.5, 0, 7.5, 15], writers.centres(16)[:, :1], np.arange(300) / 25e6
    fmc = 0.003 * np.random.default_rng(0).standard_normal((5, 16, 300))
    for traces, angle in zip(fmc, np.radians(angles), strict=True):
        early = x.max() * abs(np.sin(angle)) * (zero == "first")
        for across, down in [(-1e-3, 8e-3), (1e-3, 14e-3)]:
            out = early + across * np.sin(angle) + down * np.cos(angle)
            lag = time - (out + np.hypot(x - across, down)) / 5900
            traces += np.exp(-((lag / 0.17e-6) ** 2)) * np.cos(2 * np.pi * 5e6 * lag)
    result = kb.reconstruct(specimens.opened(fmc, plane_waves_deg=angles, start_us=0))
    assert result.report["settings"]["time_zero"] == {"value": zero, "source": "data"}
    found = sorted((flaw.x_mm, flaw.z_mm) for flaw in result.flaws)
    np.testing.assert_allclose(found, [(-1, 8), (1, 14)], atol=0.15)


@pytest.mark.slow
def test_ring_down_does_not_choose_the_time_zero():
    angles, x, time = [-6, -3, 0, 3, 6], writers.centres(32)[:, :1], np.arange(400) / 25e6
    fmc = 0.003 * np.random.default_rng(0).standard_normal((5, 32, 400))
    ringing = np.interp(1e6 * time, [0, 0.8, 1, 1.6, 1.8, 2.4, 3], [3, 3, 0.1, 0.1, 1, 1, 0])
    for traces, angle in zip(fmc, np.radians(angles), strict=True):
        out = x.max() * abs(np.sin(angle)) + 25e-3 * np.cos(angle)
        lag = time - (out + np.hypot(x, 25e-3)) / 5900
        traces += np.exp(-((lag / 0.17e-6) ** 2)) * np.cos(2 * np.pi * 5e6 * lag)
        traces += ringing * np.cos(2 * np.pi * 5e6 * time)
    found = survey(specimens.opened(fmc, plane_waves_deg=angles, start_us=0), Settings())
    assert found.choices["time_zero"] == ("first", "data")
