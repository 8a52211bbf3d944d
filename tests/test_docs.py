"""The manual: its tutorials run, and it names only what exists."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import yaml

import keras_bclista as kb
from keras_bclista import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("saved_models/*/*.md")]
PUBLIC = {
    **{name: getattr(kb, name) for name in kb.__all__ if name not in ("layers", "InputError")},
    **{f"layers.{name}": getattr(kb.layers, name) for name in kb.layers.__all__},
}


def followed(tutorial, monkeypatch):
    """Runs its blocks of code as they stand, in this process. Returns the names that they set."""
    names = {}
    text = (ROOT / "docs" / "tutorials" / f"{tutorial}.md").read_text()
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
            if program == "bclista":
                assert cli.main(arguments) == 0
            else:
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
    return names


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("tutorial", ["train", "from_parts", "own_network"])
def test_a_tutorial_on_training(monkeypatch, tutorial):
    names = followed(tutorial, monkeypatch)
    assert names["after"] < names["before"] - 1
    assert names["difference"] < 1e-3


@pytest.mark.slow
def test_the_tutorial_without_labels(monkeypatch):
    names = followed("without_labels", monkeypatch)
    assert names["after"] < names["before"] - 1


@pytest.mark.slow
def test_the_tutorial_on_firings_gives_up_the_noisy_element(monkeypatch):
    names = followed("learned_firings", monkeypatch)
    assert 0 not in names["fired"]
    assert names["deployed"].setup.fmc_shape[2] == 2


@pytest.mark.slow
def test_the_tutorial_on_inspection(monkeypatch):
    result = followed("inspect", monkeypatch)["result"]
    assert [(flaw.kind, round(flaw.x_mm), round(flaw.depth_mm)) for flaw in result.flaws] == [
        ("planar", 2, 12),
        ("point", -3, 8),
    ]
    assert "0 dB is the reference hole" in Path("out/plate/report.html").read_text()


@pytest.mark.slow
def test_the_tutorial_on_deployment(monkeypatch):
    flaws = followed("deploy", monkeypatch)["flaws"]
    assert flaws[:, :2].tolist() == [pytest.approx([1, 6], abs=0.1)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_names_only_commands_and_files_that_exist(page):
    text = page.read_text().replace("\\\n", "")
    for command in re.findall(r"^bclista (.*)", text, re.MULTILINE):
        cli.build_parser().parse_args(shlex.split(command, comments=True))
    for script in re.findall(r"python (\S+\.py)", text):
        assert (ROOT / script).is_file()
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_citations_name_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == kb.__version__
    assert f"version = {{{kb.__version__}}}" in (ROOT / "README.md").read_text("utf-8")


def test_the_page_of_flags_is_the_command_lines_help():
    script = runpy.run_path(str(ROOT / "docs" / "flags.py"))
    assert script["PAGE"].read_text() == script["page"](), "run python docs/flags.py"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_each_argument_and_is_in_the_reference(name):
    documented = re.findall(r"^    \**(\w+): ", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert {*inspect.signature(PUBLIC[name]).parameters} - {"kwargs"} <= {*documented}
    reference = (ROOT / "docs" / "reference.rst").read_text()
    assert re.search(rf":: keras_bclista\.{name}$", reference, re.MULTILINE)
