"""Nothing of the user's is lost or mixed up."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import distributed
import numpy as np
import pytest
import specimens

import keras_bclista as kb
from keras_bclista import files, workers
from keras_bclista.errors import Notice
from keras_bclista.io.mfmc_writer import write_mfmc

SMALL = ["--x-range", -4, 4, "--z-range", 6, 13]
LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "processes": False,
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def results():
    captures = (specimens.opened(specimens.specimen(flaws)) for flaws in ([], specimens.FLAWS))
    return [kb.reconstruct(capture, **specimens.REGION) for capture in captures]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def written(path, flawed, count=5):
    frames = [specimens.specimen(specimens.FLAWS * (n in flawed), seed=n) for n in range(count)]
    path.parent.mkdir(exist_ok=True)
    write_mfmc(path, specimens.SETUP, frames, np.outer(range(count), [0, 1e-3, 0]))
    return path


@pytest.mark.parametrize("name", ["result.npz", "report.json", "image.png"])
def test_a_file_that_is_not_ours_is_kept(results, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(kb.InputError, match="would be lost"):
        results[0].save(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_result_replaces_an_earlier_one_and_nothing_beside_it(results, tmp_path):
    (tmp_path / "overview.png").write_text("a photograph")
    for result in results:
        result.save(tmp_path)
    assert len((tmp_path / "flaws.csv").read_text().splitlines()) == 3
    assert (tmp_path / "overview.png").read_text() == "a photograph"
    with (tmp_path / "flaws.csv").open("a") as file:
        file.write("checked by hand")
    with pytest.raises(kb.InputError, match="edited since"):
        results[0].save(tmp_path)


def test_a_result_never_replaces_its_capture(tmp_path, bclista):
    np.savez(capture := tmp_path / "result.npz", fmc=specimens.specimen())
    flags = ["--pitch-mm", 0.6, "--sampling-mhz", 25, "--velocity", 5900, "--out", tmp_path]
    before = contents(tmp_path)
    assert "its own capture" in bclista("reconstruct", capture, *flags)[2]
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failing_move", [2, 9, 12])
def test_files_arrive_all_or_none(tmp_path, monkeypatch, failing_move):
    names, moves, move = [f"{number}.txt" for number in range(7)], [], os.replace
    for name in names[:6]:
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)

    def locked(source, target):
        moves.append(source)
        if len(moves) == failing_move:
            raise PermissionError("open in another program")
        move(source, target)

    def save():
        with files.new_files(tmp_path) as scratch:
            for name in names:
                (scratch / name).write_text("new")

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError):
        save()
    assert contents(tmp_path) == before


def test_two_runs_cannot_share_a_folder(tmp_path):
    other = "import sys, keras_bclista.files as f\nwith f.claimed(f.Path(sys.argv[1])): 0"
    with files.claimed(tmp_path):
        run = subprocess.run([sys.executable, "-c", other, tmp_path], capture_output=True)
    assert b"another run is writing" in run.stderr
    assert contents(tmp_path) == {}


@pytest.mark.slow
def test_the_default_folder_holds_one_capture(tmp_path, bclista, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (written(Path(name, "scan.mfmc"), [0] * (name == "a"), 1) for name in "ab")
    for path in (first, second, first):
        assert bclista("reconstruct", path, *SMALL)[0] == 0
    reports = {
        path.parent.name: json.loads(path.read_text()) for path in Path().glob("out/*/*.json")
    }
    sources = {name: Path(report["source"]).parent.name for name, report in reports.items()}
    assert sources == {"scan": "a", "scan_2": "b"}


def interrupted(capture, folder):
    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kb.reconstruct(capture, checkpoint=folder, progress=stop, **specimens.REGION)


@pytest.mark.slow
def test_a_finished_frame_is_reused_only_for_the_same_samples(tmp_path):
    interrupted(kb.read_capture(written(tmp_path / "a.mfmc", [0])), tmp_path / "unfinished")
    changed = kb.read_capture(written(tmp_path / "b.mfmc", [0, 2, 3]))
    with pytest.raises(kb.InputError, match="whose frame 2 is not this one's"):
        kb.reconstruct(changed, checkpoint=tmp_path / "unfinished", **specimens.REGION)


@pytest.mark.slow
def test_a_frame_that_failed_to_read_is_tried_again(tmp_path, monkeypatch):
    capture, folded = kb.read_capture(written(tmp_path / "a.mfmc", [0, 2])), kb.Capture.folded

    def flaky(self, index, *pairs):
        if index == 2:
            raise kb.InputError("the network drive is gone")
        return folded(self, index, *pairs)

    with monkeypatch.context() as patch:
        patch.setattr(kb.Capture, "folded", flaky)
        interrupted(capture, tmp_path / "unfinished")
    result = kb.reconstruct(capture, checkpoint=tmp_path / "unfinished", **specimens.REGION)
    assert {row.frame for row in result.indications} == {0, 2}


@pytest.mark.slow
def test_a_worker_that_sees_other_data_is_refused(tmp_path):
    here, there = (kb.read_capture(written(tmp_path / f"{n}.mfmc", [0, n], 2)) for n in (0, 1))
    with (
        distributed.Client(n_workers=1, threads_per_worker=1, **LOCAL) as client,
        pytest.raises(kb.InputError, match=r"frame 1 of .* is not the same here and on a worker"),
    ):
        kb.reconstruct(replace(here, reopen=there.reopen), client=client, **specimens.REGION)


def test_a_worker_of_another_release_is_refused(monkeypatch):
    monkeypatch.setattr(workers, "release", lambda: "0.0")
    with (
        distributed.Client(n_workers=1, **LOCAL) as client,
        pytest.raises(kb.InputError, match="install the same everywhere"),
    ):
        workers.submit(client, abs, -1).result()


@pytest.mark.filterwarnings("error::keras_bclista.errors.Notice")
def test_a_scheduler_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE_S", 0.05)
    with (
        distributed.Client(n_workers=0, **LOCAL) as client,
        pytest.raises(Notice, match="has no workers"),
    ):
        workers.first_finished(client, [workers.submit(client, abs, -1)])
