"""Image a capture and list its reflectors."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista import files
from keras_bclista.cli import options, terminal

if TYPE_CHECKING:
    from keras_bclista.inspection.reports.result import Result
    from keras_bclista.io.capture import Capture

_MOST_PRINTED = 10
_CHOICES = (
    "model",
    "x_range_mm",
    "z_range_mm",
    "pixel_mm",
    "pulse_frequency_mhz",
    "pulse_bandwidth",
    "velocity",
    "delay_us",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: out/ and the file's name")
    parser.add_argument(
        "--model", help="fista, a preset, or a saved or exported model (default: bclista_universal)"
    )
    parser.add_argument(
        "--dynamic-range-db",
        type=float,
        default=30.0,
        metavar="X",
        help="list reflectors this far below a frame's strongest (default: 30)",
    )
    options.add_region(parser)
    options.add_capture(parser)


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.inspection.survey.survey import require_imageable

    folder = arguments.out or Path("out", arguments.file.stem)
    files.require_writable(folder, folder=True)
    capture = options.capture(arguments, arguments.file)
    if arguments.model in (None, "fista"):  # other models may bring the geometry with them
        require_imageable(capture)
    image(
        capture,
        folder,
        model=arguments.model,
        dynamic_range_db=arguments.dynamic_range_db,
        **options.region(arguments),
    )


def image(capture: "Capture", folder: Path, **settings: Any) -> None:
    with terminal.progress("Imaging") as update:
        from keras_bclista.inspection.pipeline import reconstruct

        result = reconstruct(capture, progress=update, **settings)
        result.save(folder)
    _print_summary(result, folder)


def _print_summary(result: "Result", folder: Path) -> None:
    report = result.report
    for name in filter(report["settings"].__contains__, _CHOICES):
        value, source = report["settings"][name]["value"], report["settings"][name]["source"]
        print(f"{name:20} {terminal.readable(value, 5)} ({source})")
    print(f"{'back wall':20} {_wall_text(report)}")
    print(f"{'fit explains':20} {report['explained']:.0%} of the echo energy in the region")
    print("\nframe    x mm    z mm      dB" if result.indications else "\nNo indication.")
    for row in result.indications[:_MOST_PRINTED]:
        remark = "" if row.found_by == "sparse" else "  TFM only"
        print(f"{row.frame:5} {row.x_mm:z7.2f} {row.z_mm:7.2f} {row.amplitude_db:z7.1f}{remark}")
    if len(result.indications) > _MOST_PRINTED:
        print(f"and {len(result.indications) - _MOST_PRINTED} weaker ones")
    if unlisted := sum(record.get("num_below_range", 0) for record in report["frames"]):
        span = report["settings"]["dynamic_range_db"]["value"]
        print(
            f"The sparse image holds {unlisted} more, over {span:g} dB down; see --dynamic-range-db"
        )
    others = "overview.png, " * (report["num_frames"] > 1) + "indications.csv, result.npz"
    print(f"\nWrote {folder / 'image.png'}, with {others} and report.json", flush=True)
    for warning in report["warnings"]:
        terminal.warn(warning)


def _wall_text(report: dict[str, Any]) -> str:
    blind = [record["wall"]["blind_zone_mm"] for record in report["frames"] if record.get("wall")]
    if not blind:
        return "none found"
    return f"at {report['wall_depth_mm']:.2f} mm; its echo hides the {max(blind):.1f} mm above it"
