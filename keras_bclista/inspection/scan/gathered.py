"""From inspected frames to the result of a whole capture."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from keras_bclista.errors import InputError
from keras_bclista.inspection.report import summary
from keras_bclista.inspection.report.outcome import is_covered
from keras_bclista.inspection.report.result import Result
from keras_bclista.inspection.report.store import FrameStore, ImageStore
from keras_bclista.inspection.scan.coupling import mark_lost_coupling
from keras_bclista.inspection.scan.findings import ranked
from keras_bclista.inspection.scan.frames import Inspected
from keras_bclista.inspection.scan.joining import drop_fading_ends, joined, without_chance_peaks
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup


class Gathered:
    """Takes frames in any order."""

    def __init__(
        self, setup: Setup, chosen: range, progress: Callable[[int, int], None] | None
    ) -> None:
        self._chosen, self._progress = chosen, progress
        self._images = ImageStore(setup, len(chosen))
        self._walls = FrameStore(len(chosen), (setup.grid.num_x,))
        self.records: dict[int, Inspected] = {}

    def add(self, inspected: Inspected) -> None:
        index = inspected.record["frame"]
        if images := inspected.images:
            self._images.put(index - self._chosen.start, images["reflectivity"], images["tfm"])
            self._walls.put(index - self._chosen.start, images["wall_mm"])
        self.records[index] = inspected._replace(images=None)
        if self._progress:
            self._progress(len(self.records), len(self._chosen))

    def result(
        self, capture: Capture, survey: Survey, path: ScanPath | None, show_held_back: bool
    ) -> Result:
        frames = [self.records[index] for index in self._chosen]
        records = [frame.record for frame in frames]
        if all("error" in record for record in records):
            raise InputError(records[-1]["error"])
        found = [finding for frame in frames for finding in frame.flaws]
        held_back = [row for frame in frames for row in frame.held_back]
        wall_depth_mm = 1e3 * survey.search.wall.depth if survey.search.wall else None
        mark_lost_coupling(records, wall_depth_mm, Counter())
        if path:
            inspected = [record["frame"] for record in records if is_covered(record)]
            found = joined(found, path, inspected, 1e3 * survey.setup.wavelength)
            for record in records:
                record["along_mm"] = float(path.along[record["frame"]])
                record["across_mm"] = float(path.across[record["frame"]])
                record["scan_mm"] = path.scan_mm(record["along_mm"], record["across_mm"])
        # Noise in an uncoupled frame can pass for a flaw, and would vouch for that frame.
        confirmed, by_chance = without_chance_peaks(found, len(records))
        chance = Counter(each.flaw.first_frame for each in found)
        chance -= Counter(each.flaw.first_frame for each in confirmed)
        mark_lost_coupling(records, wall_depth_mm, chance)
        if path:  # without one nothing could confirm a marginal peak, so it stays
            found, held_back = confirmed, held_back + by_chance * show_held_back
            drop_fading_ends(records, found, path, 1e3 * survey.setup.wavelength)
            for row in by_chance:
                self.records[row.frame].record["num_in_clutter"] += 1
            for frame, count in chance.items():
                self.records[frame].record["num_flaws"] -= count
        flaws, indications = ranked(found, held_back)
        if (part := survey.part) and part.weld:
            flaws = [_placed_in_weld(flaw, part, survey.setup) for flaw in flaws]
        report = summary.summarise(capture, survey, records, found)
        merged, by_view = self._images.finish()
        return Result(
            survey.setup,
            merged.reflectivity,
            merged.tfm,
            indications,
            report,
            flaws,
            self._walls.finish(),
            by_view,
        )


def _placed_in_weld(flaw: Flaw, part: Part, setup: Setup) -> Flaw:
    point = complex(1e-3 * flaw.x_mm, 1e-3 * flaw.z_mm - setup.medium.water_path)
    return replace(flaw, from_centre_line_mm=1e3 * part.from_centre_line(point))
