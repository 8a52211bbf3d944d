import json
import pickle

import h5py
import numpy as np
import pytest
import writers
from writers import FMC, HALVES

import keras_bclista as kb


@pytest.fixture
def path(tmp_path):
    """No suffix, so that only the content can tell the format."""
    return tmp_path / "Prüfung $1"


@pytest.mark.parametrize("form", writers.FORMS)
def test_every_form_gives_the_same_capture(path, form):
    writers.FORMS[form](path, FMC)
    capture = kb.read_capture(path, **(writers.FLAGS if form in writers.PLAIN else {}))
    np.testing.assert_array_equal(capture.fmc(), FMC)
    shear = {"shear_velocity": 3200} if "mfmc" in form else {}
    assert capture.settings == pytest.approx(writers.FLAGS | shear)
    assert capture.num_frames == 1
    assert not capture.obstacles
    assert ("descending" in form) == any("descending" in text for text in capture.warnings)


def test_receiver_and_transmitter_keep_their_places(path):
    writers.mfmc(path, HALVES)
    np.testing.assert_array_equal(kb.read_capture(path).fmc(), HALVES)
    np.testing.assert_array_equal(kb.read_capture(HALVES.T, axes="tx,rx,time").fmc(), HALVES)


@pytest.mark.parametrize("axis", range(4))
@pytest.mark.parametrize(
    "write",
    [
        writers.npy,
        lambda path, y: writers.npz(path, y=y),
        lambda path, y: writers.mat73(path, {"y": y}),
    ],
)
def test_frames_on_any_axis(path, write, axis):
    write(path, np.stack([FMC, 2 * FMC, 3 * FMC], axis))
    capture = kb.read_capture(path)
    for frame in (2, 0):
        np.testing.assert_array_equal(capture.fmc(frame), (frame + 1) * FMC)


def test_subsets_are_mirrored_and_otherwise_left_empty(path):
    kept = np.triu(np.ones((7, 7), bool))
    kept[2, 5] = False
    writers.npy(path, FMC * kept)
    np.testing.assert_array_equal(kb.read_capture(path).fmc(), FMC * (kept | kept.T))


@pytest.mark.untrusted
def test_mfmc_scan_positions_wedge_and_dead_elements(path):
    def edit(probe, sequence, _):
        probe["DEAD_ELEMENT"] = np.eye(7)[2]
        probe.attrs.update(WEDGE_SURFACE_POINT=[1, 2, 0.02], WEDGE_SURFACE_NORMAL=[0, 0, -1])
        sequence.attrs["WEDGE_VELOCITY"] = [1100, 2330]

    writers.mfmc(path, [FMC] * 3, edit=edit)
    capture = kb.read_capture(path, dead_elements=[7], velocity=6000)
    np.testing.assert_allclose(capture.positions[:, 1], [0, 2e-3, 4e-3])
    wanted = {
        "dead_elements": [3, 7],
        "water_path_mm": 20,
        "couplant_velocity": 2330,
        "velocity": 6000,
    }
    assert {key: capture.settings[key] for key in wanted} == wanted
    assert (capture.origins["velocity"], capture.origins["pitch_mm"]) == ("flag", "file")


def with_positions(positions):
    return lambda path: writers.mat5(
        path, {"exp_data": writers.brain_struct(FMC, positions=positions)}
    )


def edited(edit, **options):
    return lambda path: writers.mfmc(path, FMC, edit=edit, **options)


ROW = writers.centres(7)
UNDESCRIBABLE = {
    "2-D": with_positions(ROW + np.outer(np.arange(7) % 2, [0, 1e-3, 0])),
    "not numbered in their order": with_positions(ROW[[0, 2, 1, 3, 4, 5, 6]]),
    "array is tilted": with_positions(ROW + 0.2 * ROW[:, ::-1]),
    "roof angle": edited(lambda probe, *_: probe.attrs.update(WEDGE_SURFACE_NORMAL=[0, 0.5, 1])),
    "sum several elements": edited(
        lambda _, __, laws: laws[2]["WEIGHTING"].write_direct(np.ones(7)), one_hot=True
    ),
}


@pytest.mark.parametrize("cause", UNDESCRIBABLE)
def test_what_the_model_cannot_describe_is_inspected_but_not_imaged(path, bclista, cause):
    UNDESCRIBABLE[cause](path)
    code, output, _ = bclista("inspect", path, "--json")
    assert (code, json.loads(output)["num_elements"]) == (0, 7)
    code, _, errors = bclista("reconstruct", path, "--out", path.parent / "out")
    assert code == 1
    assert cause in errors


def test_anisotropy_and_absurd_settings_are_warned_of(path):
    struct = writers.brain_struct(FMC, material={"vel_spherical_harmonic_coeffs": [5.9, 0.1]})
    writers.mat5(path, {"exp_data": struct})
    capture = kb.read_capture(path)
    assert "velocity" not in capture.settings
    assert "anisotropic" in capture.warnings[0]
    assert "velocity of 5.9" in capture.warnings[1]


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def huge(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (1000, 1000, 100_000), "f4", chunks=True)


def linked_out(kind):
    def write(path):
        other = str(path.with_name("other"))
        writers.hdf5(other, y=FMC)
        with h5py.File(path, "w") as file:
            if kind == "link":
                file["y"] = h5py.ExternalLink(other, "y")
            elif kind == "storage":
                file.create_dataset("y", FMC.shape, "i2", external=[(other, 0, FMC.nbytes)])
            else:
                layout = h5py.VirtualLayout(FMC.shape, "i2")
                layout[:] = h5py.VirtualSource(other, "y", FMC.shape)
                file.create_virtual_dataset("y", layout)

    return write


def soft_link_out(probe, *_):
    probe.file["door"] = h5py.ExternalLink("other", "/")
    probe["DEAD_ELEMENT"] = h5py.SoftLink("/door/y")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_bytes(pickle.dumps(Bomb())), "not a capture"),
        (lambda path: writers.npy(path, np.array([Bomb()])), "never unpickled"),
        (lambda path: writers.npz(path, y=np.array([Bomb()])), "never unpickled"),
        (lambda path: writers.npy(path, np.where(FMC > 900, np.nan, FMC)), "NaN"),
        (lambda path: writers.npy(path, FMC + 1j), "complex"),
        (lambda path: writers.npy(path, FMC[:, :3]), "no full or half matrix"),
        (lambda path: writers.npy(path, np.ones((20, 20, 20))), "give `axes`"),
        (lambda path: writers.npy(path, np.ones((70, 4, 4, 80))), "give `axes`"),
        (lambda path: writers.npy(path, np.ones((36, 70))), "give `elements`"),
        (lambda path: writers.npz(path, a=FMC, b=FMC), r"\(a, b\); give `variable`"),
        (huge, "limits"),
        (edited(lambda _, sequence, __: sequence.attrs.pop("TYPE")), "no sequence with A-scans"),
        (edited(lambda _, sequence, __: sequence.update(DAC_CURVE=[1, 2])), "70 linear gains"),
        (linked_out("link"), "never followed"),
        (linked_out("storage"), "other files"),
        (linked_out("virtual"), "other files"),
        (edited(soft_link_out), "links out of the file"),
    ],
)
@pytest.mark.untrusted
def test_bad_files_name_their_cause(path, write, cause):
    write(path)
    with pytest.raises(kb.InputError, match=cause):
        kb.read_capture(path).fmc()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "# Prüfkopf, µs\r\npitch_mm = 0.6\r\nDead-Elements = [2]\r\nvelocity = 1000\r\n",
        '{\r\n "pitch_mm": 0.6, "dead_elements": [2], "velocity": 1000, "delay_us": null}\r\n',
    ],
)
def test_geometry_files_as_editors_save_them(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    capture = kb.read_capture(FMC, geometry=path, velocity=5900)
    assert capture.settings == {"pitch_mm": 0.6, "dead_elements": [2], "velocity": 5900}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pich_mm = 0.6", "did you mean pitch_mm"),
        ("pitch_mm = 0.0006\nsampling_mhz = 25e6", "pitch_mm.* in mm.*sampling_mhz.* in MHz"),
        ("velocity = 5.9", "in m/s"),
        ("start_us = 4e-5", "in us"),
        ('pitch_mm = "0,6"', "plain number"),
        ("pitch_mm = 0,6", "not valid TOML.*line 1"),
        ("dead_elements = [0]", "counted from 1"),
        ("dead_elements = [8]", "1 to 7"),
        ('{"velocity": 5900, "velocity": 3200}', "twice"),
    ],
)
def test_geometry_mistakes_are_named(path, text, cause):
    path.write_text(text)
    with pytest.raises(kb.InputError, match=cause):
        kb.read_capture(FMC, geometry=path)


@pytest.mark.parametrize(
    "form",
    [
        "brain full",
        "brain half shuffled",
        "brain 7.3 half",
        "mfmc big-endian",
        "npy",
        "npz",
        "mat cell",
        "hdf5",
    ],
)
@pytest.mark.slow
@pytest.mark.untrusted
def test_damage_gives_a_capture_or_one_line(path, form):
    writers.FORMS[form](path, FMC[:66, :4, :4])
    whole, rng, refusals = path.read_bytes(), np.random.default_rng(1), []
    for case in range(200 if form.startswith("np") else 8):
        damaged = np.frombuffer(whole, "u1").copy()
        if case % 4:
            # Descriptions sit mostly at the start, and are where damage does most.
            places = (len(whole) * rng.random(rng.integers(1, 20)) ** 3).astype(int)
            damaged[places] = rng.integers(0, 256, len(places))
        case_path = path.with_name(str(case))
        case_path.write_bytes(damaged if case % 4 else damaged[: rng.integers(len(whole))])
        try:
            assert np.isfinite(kb.read_capture(case_path).fmc()).all()
        except kb.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(str(path.parent) in text and "\n" not in text for text in refusals)
