"""Image captures and list their flaws. Run it again to resume a scan that was stopped."""

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from keras_bclista import files, workers
from keras_bclista.cli import options, terminal
from keras_bclista.cli.summary import print_summary
from keras_bclista.errors import InputError
from keras_bclista.inspection.report.folder import (
    default_folder,
    earlier_report,
    is_free_for,
    replaceable,
)
from keras_bclista.io.geometry import flag

if TYPE_CHECKING:
    from keras_bclista.inspection.report.result import Result
    from keras_bclista.inspection.scan.rows import Flaw
    from keras_bclista.io.capture import Capture

_UNFINISHED = "unfinished"
_NAMES = ("part_name", "probe_name", "operator")


class Target(NamedTuple):
    """Where a result goes. Only a folder that the user gave may hold another capture's."""

    folder: Path
    capture_id: str
    is_given: bool = False

    @classmethod
    def by_default(cls, wanted: Path, capture_id: str, taken: Collection[Path] = ()) -> "Target":
        return cls(default_folder(wanted, capture_id, taken), capture_id)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="+", help="one or more captures")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: out/ and the file's name, numbered if another capture has it; "
        "several files get a folder each in it",
    )
    parser.add_argument(
        "--model",
        help="fista, a preset, or a saved or exported model (default: bclista_universal_v2)",
    )
    parser.add_argument(
        "--show-held-back",
        action="store_true",
        help="add the peaks that were rejected, each with its reason, to indications.csv",
    )
    options.add_inspector(parser)
    report = parser.add_argument_group("the report")
    report.add_argument(
        "--reference",
        type=Path,
        metavar="CAPTURE",
        help="give levels against the side-drilled hole in this capture, which was made with the "
        "same probe and gain",
    )
    for name in _NAMES:
        report.add_argument(flag(name), metavar="TEXT", help="for the report's head")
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
    scan.add_argument(
        "--one-scan",
        action="store_true",
        help="the files are the frames of one scan, in the order of the numbers in their names",
    )
    machines = scan.add_mutually_exclusive_group()
    machines.add_argument("--workers", type=int, metavar="N", help="use so many processes")
    machines.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    options.add_region(parser)
    options.add_capture(parser)


def _frames(text: str) -> slice:
    first, last = (int(part) if part.strip() else None for part in text.split(":"))
    return slice(first, last)


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.io.series import in_natural_order

    if arguments.out:
        files.require_writable(arguments.out, folder=True)
    if arguments.reference:
        arguments.reference = _reference(arguments)
    with contextlib.ExitStack() as stack:
        client = None
        if arguments.workers is not None or arguments.scheduler:
            client = stack.enter_context(workers.connected(arguments.workers, arguments.scheduler))
        if _are_separate(arguments):
            _several(arguments, client)
            return
        capture = _opened(arguments, in_natural_order(arguments.file))
        target = _target(arguments, capture)
        with files.claimed(target.folder):
            image(capture, target, client=client, **_settings(arguments, capture))
            _discard_journal(target.folder)


def _reference(arguments: argparse.Namespace) -> "Result":
    """It has the same probe and instrument, but is another part."""
    from keras_bclista.inspection.pipeline import reconstruct

    try:
        capture = _opened_reference(arguments)
        if capture.origins.get("thickness_mm") not in (None, "file"):  # it is the scanned part's
            settings = {
                key: each for key, each in capture.settings.items() if key != "thickness_mm"
            }
            origins = {key: capture.origins[key] for key in settings}
            capture = replace(capture, settings=settings, origins=origins)
        return reconstruct(capture, immersed=arguments.immersed)
    except InputError as error:
        raise InputError(f"the `reference`: {error}") from None


def _opened_reference(arguments: argparse.Namespace) -> "Capture":
    """Stored as the scan is, but mostly without its axis of frames, or under another name."""
    axes = arguments.axes and re.sub(r"\bframes?\b", "", arguments.axes, flags=re.IGNORECASE)
    failures = []
    for variable in dict.fromkeys([arguments.variable, None]):
        for order in dict.fromkeys([arguments.axes, axes]):
            flags = argparse.Namespace(**vars(arguments) | {"variable": variable, "axes": order})
            try:
                return _opened(flags, arguments.reference)
            except InputError as error:
                failures.append(error)
    raise failures[0]


def _are_separate(arguments: argparse.Namespace) -> bool:
    return len(arguments.file) > 1 and not arguments.one_scan


def _target(
    arguments: argparse.Namespace, capture: "Capture", taken: Collection[Path] = ()
) -> Target:
    path = Path(capture.source)
    capture_id = " ".join(filter(None, [capture.sha256, arguments.variable]))
    if arguments.out and not _are_separate(arguments):
        return Target(arguments.out, capture_id, is_given=True)
    name = path.resolve().name if path.is_dir() else path.stem
    return Target.by_default((arguments.out or Path("out")) / name, capture_id, taken)


def _discard_journal(folder: Path) -> None:
    from keras_bclista.inspection.scan.journal import discard

    discard(folder / _UNFINISHED)


def _opened(arguments: argparse.Namespace, source: Path | list[Path]) -> "Capture":
    from keras_bclista.io.nominal import require_imageable

    capture = options.capture(arguments, source)
    if arguments.model in (None, "fista"):  # other models may bring the geometry with them
        require_imageable(capture)
    return capture


def _settings(arguments: argparse.Namespace, capture: "Capture") -> dict[str, Any]:
    names = ["model", "show_held_back", "exact", "frames", "scan_step_mm", "scan_along"]
    names += ["dynamic_range_db"] * (arguments.dynamic_range_db is not None)
    return {
        **{name: getattr(arguments, name) for name in (*names, *_NAMES, "reference")},
        **options.decision(arguments),
        **options.region(arguments, capture),
    }


def _several(arguments: argparse.Namespace, client: Any) -> None:
    """A cluster takes scans by the frame, and other files whole."""
    failures, sent = 0, []
    folders: list[Path] = []

    @contextlib.contextmanager
    def announced(path: Path) -> Iterator[None]:
        nonlocal failures
        try:
            yield
        except Exception as error:
            failures += 1
            text = terminal.explain(error)
            print("error:", text if str(path) in text else f"{path}: {text}", file=sys.stderr)

    for path in arguments.file:
        with announced(path):
            capture = _opened(arguments, path)
            target, settings = _target(arguments, capture, folders), _settings(arguments, capture)
            folders.append(target.folder)
            if client and capture.num_frames == 1:
                there = target._replace(folder=target.folder.absolute())
                work = capture.reopen, capture.checksum(0), there, settings
                sent.append((path, target, workers.submit(client, _on_worker, *work)))
            else:
                print(f"\n{path}")
                image(capture, target, client=client, **settings)
    for path, target, future in sent:
        with announced(path):
            flaws, report = workers.first_finished(client, [future]).result()
            if earlier_report(target.folder).get("capture_id") != target.capture_id:
                raise InputError(f"a worker wrote to its own {target.folder}; share `out` with it")
            print(f"\n{path}")
            print_summary(flaws, report, target.folder)
    if failures:  # the others' frames stay, so that running it again does not repeat them
        raise InputError(
            f"{failures} of {len(arguments.file)} files could not be imaged; see above"
        )
    for folder in folders:
        with contextlib.suppress(InputError), files.claimed(folder):  # else it is another run's
            _discard_journal(folder)


def _on_worker(
    reopen: Callable[[], "Capture"], checksum: int | None, target: Target, settings: dict[str, Any]
) -> tuple[list["Flaw"], dict[str, Any]]:
    from keras_bclista.inspection.scan.cluster import require_same_frame

    require_same_frame(capture := reopen(), 0, checksum)
    result = _saved(capture, target, **settings)
    return result.flaws, result.report


def image(capture: "Capture", target: Target, **settings: Any) -> None:
    with terminal.progress("Imaging") as update:
        result = _saved(capture, target, progress=update, **settings)
    print_summary(result.flaws, result.report, target.folder)


def _saved(capture: "Capture", target: Target, **settings: Any) -> "Result":
    folder = target.folder
    with files.claimed(folder):
        if not (target.is_given or is_free_for(folder, target.capture_id)):
            raise InputError(f"{folder} has just got another capture's result; run it again")
        chosen = range(capture.num_frames)[settings.get("frames") or slice(None)]
        replaceable(folder, len(chosen) > 1, capture.source)  # fail before the work
        from keras_bclista.inspection.pipeline import reconstruct

        result = reconstruct(capture, checkpoint=folder / _UNFINISHED, **settings)
        result.report["capture_id"] = target.capture_id
        result.save(folder)
    return result
