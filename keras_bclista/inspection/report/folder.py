"""A result's folder: which files in it are ours to replace, and whose result they are."""

import itertools
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from keras_bclista import files
from keras_bclista.errors import InputError

REPORT, OVERVIEW = "report.json", "overview.png"
_FIRST_RELEASE_FILES = (REPORT, "image.png", "indications.csv", "result.npz")
_FILES = (*_FIRST_RELEASE_FILES, "report.html", "flaws.csv", "wall.csv")


def earlier_report(folder: Path) -> dict[str, Any]:
    """That of the result in `folder`; empty if it holds none."""
    try:
        report = json.loads((folder / REPORT).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    keys = {"format_version", "source", "capture_format", "frames"}
    return report if isinstance(report, dict) and keys <= report.keys() else {}


def replaceable(folder: Path, is_scan: bool, source: str) -> list[str]:
    """The earlier result's files. Raises if a new one would replace anything else."""
    ours = _unchanged_files(folder)
    for path in (folder / name for name in (*_FILES, *[OVERVIEW] * is_scan)):
        if files.are_same(path, Path(source)):
            raise InputError(f"the result would replace its own capture {path}; give another `out`")
        if path.name not in ours and (path.exists() or path.is_symlink()):
            raise InputError(
                f"{path} is not from an earlier result, or was edited since, and would be lost; "
                "move it, or give another `out`"
            )
    return ours


def _unchanged_files(folder: Path) -> list[str]:
    if not (report := earlier_report(folder)):
        return []
    if "files" not in report:  # releases up to 64b2905 kept no checksums
        names = _FILES if "survey" in report else _FIRST_RELEASE_FILES
        return [*names, *[OVERVIEW] * (len(report["frames"]) > 1)]
    written = (folder / name for name in (*_FILES, OVERVIEW) if (folder / name).is_file())
    return [REPORT] + [
        path.name for path in written if report["files"].get(path.name) == files.checksum(path)
    ]


def default_folder(wanted: Path, capture_id: str, taken: Collection[Path] = ()) -> Path:
    """`wanted`, or the first of its numbered siblings that holds no other capture's result."""
    names = {str(path).lower() for path in taken}  # some file systems ignore case
    for count in itertools.count(1):
        folder = wanted.with_name(f"{wanted.name}_{count}") if count > 1 else wanted
        if str(folder).lower() not in names and is_free_for(folder, capture_id):
            break
    return folder


def is_free_for(folder: Path, capture_id: str) -> bool:
    report = earlier_report(folder)
    return not report or report.get("capture_id", report["source"]) == capture_id
