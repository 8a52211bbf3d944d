"""From inspected frames to the result of a whole capture."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from keras_bclista.errors import InputError
from keras_bclista.inspection.report import summary
from keras_bclista.inspection.report.outcome import Coverage
from keras_bclista.inspection.report.result import Result
from keras_bclista.inspection.report.store import FrameStore, ImageStore
from keras_bclista.inspection.scan.coupling import uncoupled
from keras_bclista.inspection.scan.findings import ranked
from keras_bclista.inspection.scan.frames import Inspected, Scan
from keras_bclista.inspection.scan.joining import joined, without_chance_peaks, without_fading_ends
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.scan.record import Failure, FrameRecord
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup


class Gathered:
    """Takes frames in any order."""

    def __init__(
        self, setup: Setup, chosen: range, progress: Callable[[int, int], None] | None
    ) -> None:
        self._chosen = chosen
        self._progress = progress
        self._images = ImageStore(setup, len(chosen))
        self._walls = FrameStore(len(chosen), (setup.grid.num_x,))
        self.records: dict[int, Inspected] = {}

    def add(self, inspected: Inspected) -> None:
        index = inspected.record.frame
        if images := inspected.images:
            self._images.put(index - self._chosen.start, images["reflectivity"], images["tfm"])
            self._walls.put(index - self._chosen.start, images["wall_mm"])
        self.records[index] = inspected._replace(images=None)
        if self._progress:
            self._progress(len(self.records), len(self._chosen))

    def result(self, scan: Scan, path: ScanPath | None) -> Result:
        survey = scan.survey
        frames = [self.records[index] for index in self._chosen]
        records = [each.record for each in frames if isinstance(each.record, FrameRecord)]
        failures = [each.record for each in frames if isinstance(each.record, Failure)]
        if not records:
            raise InputError(failures[-1].error)
        found = [finding for frame in frames for finding in frame.flaws]
        held_back = [row for frame in frames for row in frame.held_back]
        wall_depth_mm = 1e3 * survey.search.wall.depth if survey.search.wall else None
        wavelength_mm = 1e3 * survey.setup.wavelength
        if path:
            lost = uncoupled(records, wall_depth_mm)
            inspected = [each.frame for each in records if each.frame not in lost]
            found = joined(found, path, inspected, wavelength_mm)
        # Noise in an uncoupled frame can pass for a flaw, and would vouch for that frame.
        confirmed, by_chance = without_chance_peaks(found, len(frames))
        chance = Counter(each.flaw.first_frame for each in found)
        chance -= Counter(each.flaw.first_frame for each in confirmed)
        sure = [_less_chance_peaks(record, chance[record.frame]) for record in records]
        if path:  # without one nothing could confirm a marginal peak, so it stays
            found = confirmed
            held_back += by_chance if scan.show_held_back else []
            records = without_fading_ends(sure, found, path, wavelength_mm)
        coverage = Coverage(records, failures, uncoupled(sure, wall_depth_mm), path)
        flaws, indications = ranked(found, held_back)
        if (part := survey.part) and part.weld:
            flaws = [_placed_in_weld(flaw, part, survey.setup) for flaw in flaws]
        report = summary.summarise(scan, coverage, found)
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


def _less_chance_peaks(record: FrameRecord, count: int) -> FrameRecord:
    counts = record.counts | {"num_in_clutter": record.counts["num_in_clutter"] + count}
    return replace(record, num_flaws=record.num_flaws - count, counts=counts)


def _placed_in_weld(flaw: Flaw, part: Part, setup: Setup) -> Flaw:
    point = complex(1e-3 * flaw.x_mm, 1e-3 * flaw.z_mm - setup.medium.water_path)
    return replace(flaw, from_centre_line_mm=1e3 * part.from_centre_line(point))
