"""What `reconstruct` prints of a result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista.cli import terminal
from keras_bclista.errors import with_flags
from keras_bclista.physics.views import DIRECT_VIEW

if TYPE_CHECKING:
    from keras_bclista.inspection.scan.rows import Flaw

_MAX_PRINTED = 10
_CHOICES = (
    "model",
    "views",
    "x_range_mm",
    "z_range_mm",
    "pixel_mm",
    "pulse_frequency_mhz",
    "pulse_bandwidth",
    "velocity",
    "delay_us",
)


def print_summary(flaws: list["Flaw"], report: dict[str, Any], folder: Path) -> None:
    from keras_bclista.inspection.report.levels import reference_of
    from keras_bclista.inspection.report.outcome import headline
    from keras_bclista.inspection.report.tables import flaw_lines

    is_scan = report["num_frames"] > 1
    print(headline(report, len(flaws)))
    if report["verdict"]:
        print(with_flags(report["verdict"]))
    print(f"Covers {report['scope']}.", end="\n\n")
    if flaws:
        print(*flaw_lines(flaws, _MAX_PRINTED, is_scan), sep="\n", end="\n\n")
        print(f"{'0 dB':20} {reference_of(report)[0]}")
    if (surface := report["surface"])["height_mm"]:
        print(
            f"{'surface':20} {surface['height_mm']:.2f} mm below the array's centre, "
            f"which is tilted by {surface['tilt_deg']:z.1f} degrees"
            + f"; its radius is {surface.get('outer_radius_mm', 0):.1f} mm"
            * ("outer_radius_mm" in surface)
            + f"; it is uneven by {surface.get('relief_mm', 0):.2f} mm" * ("relief_mm" in surface)
        )
    if DIRECT_VIEW in report["settings"]["views"]["value"].split():
        print(f"{'back wall':20} {_wall_text(report)}")
    if count := sum(record.get("num_geometry", 0) for record in report["frames"]):
        print(f"{'geometry':20} {count} of the echoes, on the part's outline; see indications.csv")
    if count := sum(record.get("num_artefact", 0) for record in report["frames"]):
        print(f"{'artefacts':20} {count} of the echoes, caused by others; see indications.csv")
    print(f"{'rejected':20} {_held_back_text(report)}")
    for name in filter(report["settings"].__contains__, _CHOICES):
        value, source = report["settings"][name]["value"], report["settings"][name]["source"]
        print(f"{name:20} {terminal.readable(value, 5)} ({source})")
    if is_scan and "along_mm" not in report["frames"][0]:
        print("\nThe frames have no positions; give --scan-step-mm to join flaws across them.")
    others = "overview.png, " * is_scan + "indications.csv, wall.csv, result.npz and report.json"
    print(f"\nWrote {folder / 'report.html'}, image.png and flaws.csv, with {others}", flush=True)
    for warning in report["warnings"]:
        terminal.warn(warning)


def _wall_text(report: dict[str, Any]) -> str:
    blind = [record["wall"]["blind_zone_mm"] for record in report["frames"] if record.get("wall")]
    if not blind:
        return "none found"
    least = report["min_thickness_mm"]
    return (
        f"at {report['wall_depth_mm']:.2f} mm; its echo hides the {max(blind):.1f} mm above it"
        + (f"; least thickness {least:.2f} mm" if least else "")
    )


def _held_back_text(report: dict[str, Any]) -> str:
    settings = report["settings"]
    weak = f"over {settings['dynamic_range_db']['value']:g} dB down"
    if "below_wall_db" in settings:
        weak = f"over {settings['below_wall_db']['value']:g} dB below the wall"
    reasons = {
        "num_below_range": weak,
        "num_in_clutter": "no clearer than the clutter",
        "num_on_edge": "from outside the region",
        "num_behind_wall": "in or behind the wall",
        "num_out_of_view": "outside their view's coverage",
    }
    counts = {
        text: sum(record.get(key, 0) for record in report["frames"])
        for key, text in reasons.items()
    }
    parts = [f"{count} {text}" for text, count in counts.items() if count]
    return f"peaks: {', '.join(parts)}; see --show-held-back" if parts else "nothing"
