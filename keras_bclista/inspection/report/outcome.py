"""What a result comes to: `flaws`, `clear` or `inconclusive`, and over what that holds."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.imaging.peaks import MIN_SIGNIFICANCE
from keras_bclista.inspection.frame.outcome import decide_outcome
from keras_bclista.inspection.frame.table import Doubt, Outcome
from keras_bclista.inspection.scan.frames import Scan
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.scan.record import Failure, FrameRecord
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics import rays

_MAX_FRAMES_NAMED = 10

JsonObject = dict[str, Any]


class Coverage(NamedTuple):
    """A scan's frames: those that were imaged, those that failed, and the `uncoupled` among the
    first."""

    records: list[FrameRecord]
    failures: list[Failure]
    uncoupled: set[int]
    path: ScanPath | None = None

    @property
    def frames(self) -> list[int]:
        return sorted(each.frame for part in (self.records, self.failures) for each in part)

    @property
    def covered(self) -> list[FrameRecord]:
        """Those in which no flaw means sound metal."""
        return [each for each in self.records if each.frame not in self.uncoupled]

    def along_mm(self, frame: int) -> float:
        return float(self.path.along[frame]) if self.path else 0.0

    def naming(self, records: list[FrameRecord]) -> str:
        return in_frames([each.frame for each in records], len(self.frames))


class Conclusion(NamedTuple):
    """`verdict` gives the first cause of an inconclusive result, with its remedy, and `warnings`
    give all. `scope` names the frames, the region and the level."""

    name: str
    verdict: str | None
    warnings: list[str]
    scope: str


def conclude(scan: Scan, coverage: Coverage, num_flaws: int) -> Conclusion:
    """The frames' doubts are weighed together as each frame weighs its own."""
    texts = list(_doubts(scan.survey, coverage))
    doubts = sum({int(doubt) for doubt, _ in texts})
    if len(coverage.frames) > 1:  # noise makes a faint echo in one sound frame of some dozens
        doubts &= ~int(Doubt.FAINT_ECHO)
    outcome, cause = map(int, decide_outcome(np.int32(num_flaws), np.int32(doubts)))
    causes = [text for doubt, text in texts if doubt & cause]
    others = scan.survey.doubts if num_flaws else [text for _, text in texts if text not in causes]
    scope = f"{_frames(coverage, scan)}{_region(scan, coverage)}, {_level(scan.survey)}"
    if scan.survey.search.wall and not scan.survey.search.is_stated and len(coverage.frames) == 1:
        scope += "; with no thickness stated, a lamination wider than the array passes for the wall"
    name = Outcome(outcome).name.lower()
    return Conclusion(name, next(iter(causes), None), [*causes, *others], scope)


def headline(report: Mapping[str, Any], num_flaws: int) -> str:
    """The outcome in a few words. A report of an earlier release has none."""
    count = f"{num_flaws} flaw{'s' * (num_flaws != 1)}"
    if report.get("verdict"):
        return f"INCONCLUSIVE: {count} listed, but the list cannot be trusted"
    return {"clear": "CLEAR: no flaw", "flaws": f"FLAWS: {count}"}.get(
        report.get("outcome", ""), count
    )


def is_covered(record: JsonObject) -> bool:
    """Whether a frame with no flaw shows that the metal is sound."""
    return "error" not in record and not record.get("lost_coupling")


def in_frames(frames: list[int], num_frames: int) -> str:
    """The start of a message about some frames."""
    if num_frames == 1:
        return ""
    named = ", ".join(map(str, frames[:_MAX_FRAMES_NAMED]))
    more = f" and {len(frames) - _MAX_FRAMES_NAMED} more" * (len(frames) > _MAX_FRAMES_NAMED)
    return f"frame{'s' * (len(frames) > 1)} {named}{more}: "


def _doubts(survey: Survey, coverage: Coverage) -> Iterator[tuple[Doubt, str]]:
    """Each in words, with its remedy."""
    covered = coverage.covered

    def strongest(
        echoes: list[tuple[FrameRecord, dict[str, float]]], key: str
    ) -> tuple[str, float]:
        record, echo = max(echoes, key=lambda each: each[1][key])
        x = echo["x_mm"] + coverage.along_mm(record.frame)
        depth = 1e3 * survey.setup.depth(1e-3 * echo["z_mm"], 1e-3 * echo["x_mm"])
        return f"x = {x:z.1f}, depth {depth:z.1f} mm", echo[key]

    if survey.verdict:
        yield Doubt.MISFIT, survey.verdict
    # A wall that only part of the array hears may be a sloping one, whose face then echoes.
    heard = [each for each in coverage.records if each.wall or each.frame not in coverage.uncoupled]
    if echoing := [each for each in heard if each.unexplained]:
        echoes = [(each, echo) for each in echoing for echo in each.unexplained]
        yield (
            Doubt.UNEXPLAINED_ECHO,
            f"{coverage.naming(echoing)}the image holds strong echoes that no flaw and no wall "
            f"accounts for, the strongest at {strongest(echoes, 'amplitude')[0]}; look at the TFM "
            "image there, and check `velocity`, `delay_us`, the thickness, and that the surface is "
            "flat",
        )
    if moved := [each for each in covered if each.has(Doubt.SURFACE_MOVED)]:
        furthest = max((each.surface_moved_mm for each in moved), key=abs)
        yield (
            Doubt.SURFACE_MOVED,
            f"{coverage.naming(moved)}the top surface has moved, by up to {furthest:+.2f} mm, so "
            "flaws are misplaced or lost there; run those `frames` alone, with `immersed`",
        )
    if thicker := [each for each in covered if each.has(Doubt.THICKER)]:
        yield (
            Doubt.THICKER,
            f"{coverage.naming(thicker)}the wall is thicker than the usual or the stated one, so "
            "either the rest has lost metal or the part varies, and the region may end above it; "
            "give the sound wall's `thickness_range_mm`",
        )
    if hiding := [each for each in heard if each.has(Doubt.BEHIND_WALL)]:
        yield (
            Doubt.BEHIND_WALL,
            f"{coverage.naming(hiding)}an echo comes from behind the wall that is none of its "
            "multiples, so that wall may be a lamination; if it is the back wall, give that as "
            "`thickness_mm`",
        )
    yield from ((Doubt.CALIBRATION, text) for text in survey.doubts)
    if silent := [each for each in covered if each.has(Doubt.SILENT)]:
        yield (
            Doubt.SILENT,
            f"{coverage.naming(silent)}nothing shows that sound entered the part, neither a back "
            "wall nor grain noise; check the coupling and record as far as the wall, or vouch for "
            "it with `find_wall=False`",
        )
    if lost := len(coverage.frames) - len(covered):
        yield (
            Doubt.LOST_COUPLING,
            f"no flaw was found, but {lost} of {len(coverage.frames)} frames could not be "
            "inspected; check the coupling and the file, and record them again",
        )
    if faint := [each for each in covered if each.has(Doubt.FAINT_ECHO)]:
        echoes = [(each, each.likeliest_in_clutter or {}) for each in faint]
        place, probability = strongest(echoes, "probability")
        yield (
            Doubt.FAINT_ECHO,
            f"{coverage.naming(faint)}an echo at {place} may be a flaw (probability "
            f"{probability:.2f}), but is too close to the noise to be listed; record it again "
            "with more averaging or firings, or from another position",
        )


def _frames(coverage: Coverage, scan: Scan) -> str:
    frames = coverage.frames
    num_in_file = scan.capture.num_frames
    num_lost = len(frames) - len(coverage.covered)
    if len(frames) == num_in_file:
        count = f"only {len(frames) - num_lost} of" if num_lost else "all"
        return f"{count} {num_in_file} frames, " if num_in_file > 1 else ""
    chosen = f"frames {frames[0]} to {frames[-1]}" if len(frames) > 1 else f"frame {frames[0]}"
    lost = f"less {num_lost} not inspected, " if num_lost else ""
    return f"only {chosen} of the file's {num_in_file} frames, {lost}"


def _region(scan: Scan, coverage: Coverage) -> str:
    survey = scan.survey
    setup = survey.setup
    walls = [1e-3 * each.wall["depth_mm"] for each in coverage.records if each.wall]
    grid = setup.grid
    surface = float(setup.top_z(0))
    slack = setup.wavelength
    known = max(walls, default=float(setup.back_z(0)))
    recording = setup.sampling.replace(num_samples=survey.recorded.stop)
    end = (
        known if math.isfinite(known) else rays.deepest_recorded(setup.replace(sampling=recording))
    )
    top = max(grid.z[0], surface if setup.is_angled else survey.dead_zone)
    bottom = min(grid.z[-1], end)
    along = [coverage.along_mm(frame) for frame in coverage.frames]
    sides = scan.sides_in(coverage.frames[0])
    left = max(1e3 * grid.x[0] + min(along), 1e3 * sides[0] + along[0])
    right = min(1e3 * grid.x[-1] + max(along), 1e3 * sides[1] + along[0])
    text = (
        f"x = {left:z.1f} to {right:z.1f} mm, "
        f"depth {1e3 * (top - surface):.1f} to {1e3 * (bottom - surface):.1f} mm"
    )
    if top > survey.dead_zone + slack or bottom < end - slack:
        whole = "thickness" if math.isfinite(known) else "recording"
        text += f" (only part of the {whole}, which reaches {1e3 * (end - surface):.1f} mm)"
    elif not math.isfinite(known):
        text += " (to the end of the recording, with no back wall)"
    return text + ", where the beam reaches" * setup.is_angled


def _level(survey: Survey) -> str:
    if "below_wall_db" in survey.choices:
        floor = f"{survey.choices['below_wall_db'][0]:g} dB below the back wall's echo"
    else:
        floor = f"{survey.choices['dynamic_range_db'][0]:g} dB below a frame's strongest flaw"
    noise = f"{20 * math.log10(MIN_SIGNIFICANCE):.0f} dB over the noise"
    return f"down to {floor}, {noise} and a probability of {survey.choices['min_probability'][0]:g}"
