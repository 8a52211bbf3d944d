"""What a result comes to: `flaws`, `clear` or `inconclusive`, and over what that holds."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from keras_bclista.inspection.frame.table import MIN_SIGNIFICANCE
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics import rays
from keras_bclista.physics.outline import Part

_MAX_FRAMES_NAMED = 10

JsonObject = dict[str, Any]


class Outcome(NamedTuple):
    """`verdict` gives the first cause of an inconclusive result, with its remedy, and `warnings`
    give all. `scope` names the frames, the region and the level."""

    name: Literal["flaws", "clear", "inconclusive"]
    verdict: str | None
    warnings: list[str]
    scope: str


def decide(survey: Survey, records: list[JsonObject], num_flaws: int, num_in_file: int) -> Outcome:
    doubts = list(_doubts(survey, records, num_flaws))
    warnings = doubts + list(survey.doubts if num_flaws else _faint_echoes(survey, records))
    # Noise makes a faint echo in one sound frame of some dozens, and so in any long scan.
    verdict = next(iter(doubts if len(records) > 1 or num_flaws else warnings), None)
    scope = f"{_frames(records, num_in_file)}{_region(survey, records)}, {_level(survey)}"
    return Outcome(
        "inconclusive" if verdict else "flaws" if num_flaws else "clear", verdict, warnings, scope
    )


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


def _doubts(survey: Survey, records: list[JsonObject], num_flaws: int) -> Iterator[str]:
    if survey.verdict:
        yield survey.verdict
    covered = [record for record in records if is_covered(record)]
    # A wall that only part of the array hears may be a sloping one, whose face then echoes.
    heard = [record for record in records if is_covered(record) or record.get("wall")]
    if echoing := [record for record in heard if record["unexplained"]]:
        echo, along = max(
            ((echo, each.get("along_mm", 0)) for each in echoing for echo in each["unexplained"]),
            key=lambda placed: placed[0]["amplitude"],
        )
        yield (
            f"{in_frames([record['frame'] for record in echoing], len(records))}the image holds "
            "strong echoes that no flaw and no wall accounts for, the strongest at "
            f"x = {echo['x_mm'] + along:z.1f}, z = {echo['z_mm']:.1f} mm; look at the TFM image "
            "there, and check `velocity`, `delay_us`, the thickness, and that the surface is flat"
        )
    if moved := [record for record in covered if record["surface_moved_mm"]]:
        furthest = max((record["surface_moved_mm"] for record in moved), key=abs)
        yield (
            f"{in_frames([record['frame'] for record in moved], len(records))}the top surface has "
            f"moved, by up to {furthest:+.2f} mm, so flaws are misplaced or lost there; run those "
            "`frames` alone, with `immersed`"
        )
    if not num_flaws:
        yield from survey.doubts
    if not num_flaws and survey.is_silent:
        yield (
            "nothing shows that sound entered the part, neither a back wall nor grain noise; check "
            "the coupling and record as far as the wall, or vouch for it with `find_wall=False`"
        )
    if not num_flaws and (lost := len(records) - len(covered)):
        yield (
            f"no flaw was found, but {lost} of {len(records)} frames could not be inspected; check "
            "the coupling and the file, and record them again"
        )


def _faint_echoes(survey: Survey, records: list[JsonObject]) -> Iterator[str]:
    """Those that the detector would list, if they stood further over the noise."""
    faint = [
        (echo, record)
        for record in filter(is_covered, records)
        if (echo := record["likeliest_in_clutter"])
        and echo["probability"] >= survey.choices["min_probability"][0]
    ]
    if faint:
        echo, where = max(faint, key=lambda each: each[0]["probability"])
        yield (
            f"{in_frames([record['frame'] for _, record in faint], len(records))}an echo at "
            f"x = {echo['x_mm'] + where.get('along_mm', 0):z.1f}, z = {echo['z_mm']:.1f} mm may be "
            f"a flaw (probability {echo['probability']:.2f}), but is too close to the noise to be "
            "listed; record it again with more averaging or firings, or from another position"
        )


def _frames(records: list[JsonObject], num_in_file: int) -> str:
    first, last = records[0]["frame"], records[-1]["frame"]
    if len(records) == num_in_file:
        return f"all {num_in_file} frames, " * (num_in_file > 1)
    chosen = f"frames {first} to {last}" if last > first else f"frame {first}"
    return f"only {chosen} of the file's {num_in_file} frames, "


def _region(survey: Survey, records: list[JsonObject]) -> str:
    setup, wall = survey.setup, survey.search.wall
    grid, surface, slack = setup.grid, float(setup.top_z(0)), setup.wavelength
    known = wall.depth if wall else float(setup.back_z(0))
    recording = setup.sampling.replace(num_samples=survey.recorded.stop)
    end = (
        known if math.isfinite(known) else rays.deepest_recorded(setup.replace(sampling=recording))
    )
    top = max(grid.z[0], surface if setup.is_angled else survey.dead_zone)
    bottom = grid.z[-1] if survey.search.open_side else min(grid.z[-1], end)
    along = [record.get("along_mm", 0) for record in records]
    sides = (survey.part_in(records[0]["frame"]) or Part()).span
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
