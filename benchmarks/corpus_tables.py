"""The corpus's scores as tables. Intervals are of 95 %, from resampling whole specimens."""

import collections
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scoring

from keras_bclista.inspection.frame.table import MIN_PROBABILITY
from keras_bclista.simulation.corpus.instrument import FIRINGS
from keras_bclista.simulation.corpus.specimens import KINDS, MORE_KINDS

_RESAMPLES = 2000
_PROBABILITIES = (MIN_PROBABILITY, 0.5, 0.7, 0.85, 0.95)
_LEVELS_DB = (12, 20, 30, np.inf)
_SIZES_WAVELENGTHS = (0, 0.5, 1, 2, 4, np.inf)


class Scored(NamedTuple):
    """One frame: its truth, what `reconstruct` returned, and both methods' scores."""

    case: dict
    listed: dict
    ours: scoring.Score
    picker: scoring.Score

    @property
    def wall_error(self) -> float:
        """In wavelengths; infinite if no wall was found."""
        return (
            abs((self.listed["thickness_mm"] or np.inf) - self.case["wall"])
            / self.case["wavelength"]
        )

    @property
    def num_hidden(self) -> int:
        """The visible flaws that were missed at or behind a wall that was found too shallow."""
        case, thickness = self.case, self.listed["thickness_mm"]
        if not thickness or thickness > case["wall"] - case["wavelength"] / 2:
            return 0
        found = [flaw for flaw, _ in self.ours.found]
        top = case["surface"] + thickness - case["wavelength"] / 2
        return sum(
            flaw["visible"] and flaw["z"] > top and flaw not in found for flaw in case["flaws"]
        )


def ratio(frames: list[Scored], counts: Callable[[Scored], tuple[float, float]], form: str) -> str:
    """The sum of the first counts over that of the second, with its interval."""
    sums = collections.defaultdict(lambda: np.zeros(2))
    for frame in frames:
        sums[frame.case["seed"]] += counts(frame)
    table = np.reshape([each for each in sums.values() if each[1]], (-1, 2))
    if not len(table):
        return ""
    drawn = table[np.random.default_rng(0).integers(len(table), size=(_RESAMPLES, len(table)))].sum(
        1
    )
    low, high = np.quantile(drawn[:, 0] / drawn[:, 1], [0.025, 0.975])
    scale = 100 if form == ".0f" else 1
    middle, low, high = (f"{scale * each:{form}}" for each in (np.divide(*table.sum(0)), low, high))
    return f"{middle} ({low} to {high})"


def detected(frames: list[Scored], method: str, counts: Callable[[dict, dict], bool]) -> str:
    """The percentage found, of the visible flaws that `counts(flaw, case)`."""

    def found_of_all(frame: Scored) -> tuple[int, int]:
        found = (flaw for flaw, _ in getattr(frame, method).found)
        visible = (flaw for flaw in frame.case["flaws"] if flaw["visible"])
        return tuple(sum(counts(flaw, frame.case) for flaw in each) for each in (found, visible))

    return ratio(frames, found_of_all, ".0f")


def mean_error(frames: list[Scored], method: str, name: str) -> str:
    def sum_and_count(frame: Scored) -> tuple[float, int]:
        errors = getattr(getattr(frame, method), name)
        return sum(errors) / frame.case["wavelength"], len(errors)

    return ratio(frames, sum_and_count, ".2f")


def print_tables(frames: list[Scored]) -> None:
    kinds = (*KINDS, *MORE_KINDS)
    by_part = {kind: [each for each in frames if each.case["part"] == kind] for kind in kinds}
    by_firings = {
        kind: [each for each in frames if each.case["firings"] == kind] for kind in FIRINGS
    }
    groups = {
        name: group for name, group in {"all": frames, **by_firings, **by_part}.items() if group
    }
    methods = ("ours", "picker")
    scoring.table(
        [
            "frames",
            "visible flaws",
            "found (%)",
            "false calls a frame",
            "TFM: found (%)",
            "TFM: false calls",
        ],
        (
            [f"{name} ({len(group)})", str(sum(each.ours.flaws for each in group))]
            + [cell for method in methods for cell in detection(group, method)]
            for name, group in groups.items()
        ),
    )
    scoring.table(
        ["visible flaws", "count", "found (%)", "TFM: found (%)"],
        (
            [
                name,
                str(
                    sum(
                        counts(flaw, each.case) and flaw["visible"]
                        for each in frames
                        for flaw in each.case["flaws"]
                    )
                ),
            ]
            + [detected(frames, method, counts) for method in methods]
            for name, counts in _classes(frames)
        ),
    )
    _print_probabilities(frames)
    errors = ("position_errors", "length_errors", "height_errors")
    scoring.table(
        [
            "mean error in wavelengths",
            "position",
            "a crack's length",
            "a loss's depth",
            "TFM: position",
            "TFM: length",
            "TFM: depth",
        ],
        (
            [
                name,
                *(mean_error(groups[name], method, each) for method in methods for each in errors),
            ]
            for name in ("all", *kinds)
            if name in groups
        ),
    )
    scoring.table(
        [
            "frames",
            "wall right (%)",
            "its error in wavelengths",
            "flaws behind a false wall",
            "inconclusive",
            "refused",
            "`clear` with a visible flaw",
            "`clear` of the sound",
        ],
        ([name, *_walls(group), *_outcomes(group)] for name, group in groups.items()),
    )


def from_probability(frame: Scored, threshold: float) -> Scored:
    """As if `--min-probability` had been higher."""
    rows = [scoring.Row(complex(x, z), *rest) for x, z, *rest in frame.listed["rows"]]
    likely = [row for row in rows if row.probability >= threshold]
    return frame._replace(ours=scoring.score(frame.case, likely))


def _print_probabilities(frames: list[Scored]) -> None:
    def cells(low: float, high: float) -> list[str]:
        raised = [from_probability(frame, low) for frame in frames]

        def real_of_all(frame: Scored) -> tuple[int, int]:
            count = sum(low <= row[5] < high for row in frame.listed["rows"])
            return count - sum(
                low <= row.probability < high for row in frame.ours.false_calls
            ), count

        return [f"{low:g}", *detection(raised, "ours"), ratio(frames, real_of_all, ".0f")]

    scoring.table(
        ["`--min-probability`", "found (%)", "false calls a frame", "real, up to the next (%)"],
        (cells(*each) for each in itertools.pairwise([*_PROBABILITIES, np.inf])),
    )


def detection(frames: list[Scored], method: str) -> list[str]:
    false_calls = ratio(frames, lambda frame: (len(getattr(frame, method).false_calls), 1), ".2f")
    return [detected(frames, method, lambda *_: True), false_calls]


def _classes(frames: list[Scored]) -> Iterable[tuple[str, Callable[[dict, dict], bool]]]:
    def named(low: float, high: float) -> str:
        return f"over {low}" if np.isinf(high) else f"{low} to {high}"

    for low, high in itertools.pairwise(_LEVELS_DB):
        yield (
            f"{named(low, high)} dB over the clutter",
            lambda flaw, _, low=low, high=high: low < flaw["snr_db"] <= high,
        )
    for low, high in itertools.pairwise(_SIZES_WAVELENGTHS):
        yield (
            f"{named(low, high)} wavelengths in size",
            lambda flaw, case, low=low, high=high: low < flaw["size"] / case["wavelength"] <= high,
        )
    for kind in sorted({flaw["kind"] for frame in frames for flaw in frame.case["flaws"]}):
        yield kind, lambda flaw, _, kind=kind: flaw["kind"] == kind


def _walls(frames: list[Scored]) -> list[str]:
    visible = [frame for frame in frames if frame.case["wall_is_visible"]]
    right = [frame for frame in visible if frame.wall_error < 0.5]
    return [
        ratio(visible, lambda frame: (frame.wall_error < 0.5, 1), ".0f"),
        ratio(right, lambda frame: (frame.wall_error, 1), ".2f"),
        str(sum(frame.num_hidden for frame in frames)),
    ]


def _outcomes(frames: list[Scored]) -> list[str]:
    def count(among: list[Scored], outcome: str) -> int:
        return sum(frame.listed["outcome"] == outcome for frame in among)

    flawed = [frame for frame in frames if frame.ours.flaws]
    sound = [frame for frame in frames if not frame.case["flaws"]]
    clear = [f"{count(among, 'clear')} of {len(among)}" for among in (flawed, sound)]
    return [str(count(frames, "inconclusive")), str(count(frames, "refused")), *clear]
