"""Image captures and list their flaws. Run it again to resume a scan that was stopped."""

import argparse
import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista import files
from keras_bclista.cli import options, terminal
from keras_bclista.cli.summary import print_summary
from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.inspection.findings.rows import Flaw
    from keras_bclista.io.capture import Capture

_UNFINISHED = "unfinished"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="+")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: out/ and the file's name; several files get a folder each in it",
    )
    parser.add_argument(
        "--model",
        help="fista, a preset, or a saved or exported model (default: bclista_universal_v2)",
    )
    parser.add_argument(
        "--show-held-back",
        action="store_true",
        help="add the peaks that were held back, each with its reason, to indications.csv",
    )
    options.add_inspector(parser)
    scan = parser.add_argument_group("scans")
    scan.add_argument(
        "--frames", type=_frames, metavar="A:B", help="from A up to but without B, counted from 0"
    )
    scan.add_argument(
        "--scan-step-mm",
        type=float,
        metavar="D",
        help="the probe's move per frame, across its own plane",
    )
    scan.add_argument("--scan-along", action="store_true", help="that move is along x instead")
    machines = scan.add_mutually_exclusive_group()
    machines.add_argument("--workers", type=int, metavar="N", help="use so many processes")
    machines.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    options.add_region(parser)
    options.add_capture(parser)


def _frames(text: str) -> slice:
    first, last = (int(part) if part.strip() else None for part in text.split(":"))
    return slice(first, last)


def run(arguments: argparse.Namespace) -> None:
    jobs = list(zip(arguments.file, _folders(arguments.file, arguments.out), strict=True))
    for _, folder in jobs:
        files.require_writable(folder, folder=True)
    with contextlib.ExitStack() as stack:
        client = None
        if arguments.workers is not None or arguments.scheduler:
            from keras_bclista.inspection.cluster import connected

            client = stack.enter_context(connected(arguments.workers, arguments.scheduler))
        failures = _several(arguments, jobs, client) if len(jobs) > 1 else 0
        if len(jobs) == 1:
            path, folder = jobs[0]
            image(_opened(arguments, path), folder, client=client, **_settings(arguments))
    if failures:  # the others' frames stay, so that running it again does not repeat them
        raise InputError(f"{failures} of {len(jobs)} files could not be imaged; see above")
    from keras_bclista.inspection.journal import discard

    for _, folder in jobs:
        discard(folder / _UNFINISHED)


def _folders(paths: list[Path], out: Path | None) -> list[Path]:
    if out and len(paths) == 1:
        return [out]
    names: list[str] = []
    for path in paths:
        stem = path.resolve().name if path.is_dir() else path.stem
        candidates = (f"{stem}_{count}" if count > 1 else stem for count in itertools.count(1))
        names.append(next(name for name in candidates if name.lower() not in map(str.lower, names)))
    return [(out or Path("out")) / name for name in names]


def _opened(arguments: argparse.Namespace, path: Path) -> "Capture":
    from keras_bclista.inspection.survey.nominal import require_imageable

    capture = options.capture(arguments, path)
    if arguments.model in (None, "fista"):  # other models may bring the geometry with them
        require_imageable(capture)
    return capture


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ["model", "show_held_back", "exact", "frames", "scan_step_mm", "scan_along"]
    names += ["dynamic_range_db"] * (arguments.dynamic_range_db is not None)
    return {**{name: getattr(arguments, name) for name in names}, **options.region(arguments)}


def _several(arguments: argparse.Namespace, jobs: list[tuple[Path, Path]], client: Any) -> int:
    """Returns how many failed. A cluster takes scans by the frame, and other files whole."""
    settings, failures, sent = _settings(arguments), 0, []

    @contextlib.contextmanager
    def announced(path: Path) -> Iterator[None]:
        nonlocal failures
        try:
            yield
        except Exception as error:
            failures += 1
            text = terminal.explain(error)
            print("error:", text if str(path) in text else f"{path}: {text}", file=sys.stderr)

    for path, folder in jobs:
        with announced(path):
            capture = _opened(arguments, path)
            if client and capture.num_frames == 1:
                work = capture.reopen, folder.absolute(), settings
                sent.append((path, folder, client.submit(_on_worker, *work, pure=False)))
            else:
                print(f"\n{path}")
                image(capture, folder, client=client, **settings)
    for path, folder, future in sent:
        with announced(path):
            flaws, report = future.result()
            print(f"\n{path}")
            print_summary(flaws, report, folder)
    return failures


def _on_worker(
    reopen: Callable[[], "Capture"], folder: Path, settings: dict[str, Any]
) -> tuple[list["Flaw"], dict[str, Any]]:
    from keras_bclista.inspection.pipeline import reconstruct

    result = reconstruct(reopen(), checkpoint=folder / _UNFINISHED, **settings)
    result.save(folder)
    return result.flaws, result.report


def image(capture: "Capture", folder: Path, **settings: Any) -> None:
    with terminal.progress("Imaging") as update:
        from keras_bclista.inspection.pipeline import reconstruct

        result = reconstruct(capture, progress=update, checkpoint=folder / _UNFINISHED, **settings)
        result.save(folder)
    print_summary(result.flaws, result.report, folder)
