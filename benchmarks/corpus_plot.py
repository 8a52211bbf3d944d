"""Probability of detection against false calls, for each kind of part."""

from pathlib import Path

import numpy as np
import scoring
from corpus_tables import Scored, from_probability
from matplotlib.figure import Figure

from keras_bclista.inspection.frame.table import MIN_PROBABILITY
from keras_bclista.simulation.corpus.specimens import KINDS, MORE_KINDS


def save_plot(path: Path, frames: list[Scored]) -> None:
    def point(scores: list[scoring.Score]) -> tuple[float, float]:
        total = scoring.pooled(scores)
        return len(total.false_calls) / len(scores), 100 * len(total.found) / max(total.flaws, 1)

    figure = Figure(figsize=(11, 7.5), dpi=90, layout="constrained")
    panels = figure.subplots(3, 4, sharex=True, sharey=True).flat
    for axes, kind in zip(panels, ("all", *KINDS, *MORE_KINDS), strict=True):
        if not (group := [frame for frame in frames if kind in ("all", frame.case["part"])]):
            continue
        curve = [
            point([from_probability(frame, threshold).ours for frame in group])
            for threshold in np.linspace(MIN_PROBABILITY, 0.99, 17)
        ]
        axes.plot(*np.transpose(curve), "o-", markevery=[0], label="ours, from the default up")
        axes.plot(*point([frame.picker for frame in group]), "s", label="tuned TFM picker")
        axes.set(title=kind, ylim=(0, 102))
        axes.grid(alpha=0.3)
    figure.axes[0].legend(loc="lower right")
    figure.supxlabel("false calls a frame")
    figure.supylabel("visible flaws found (%)")
    figure.savefig(path)
