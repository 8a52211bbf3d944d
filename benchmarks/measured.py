"""Scores `reconstruct`, and a TFM peak picker, on other people's captures.

Prints the tables of docs/results.md.
"""

import argparse
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scoring import Row, Score, picked, pooled, score, table

import keras_bclista as kb

MANIFEST = Path(__file__).with_name("captures.toml")


def cases(manifest: Path = MANIFEST) -> list[dict]:
    record = tomllib.loads(manifest.read_text(encoding="utf-8"))
    for case in record["capture"]:
        settings = case.get("settings", {})
        case["settings"] = record[settings] if isinstance(settings, str) else settings
        case["group"] = "measured" if case.get("measured") else "simulated"
        case.setdefault("options", {})
        if part := case["options"].get("part"):
            case["options"]["part"] = kb.Part.model_validate(part)
    return record["capture"]


def our_rows(result: kb.Result) -> list[Row]:
    height = result.report["surface"]["height_mm"]
    return [
        Row(row.x_mm + 1j * (row.z_mm - height), row.length_mm, row.amplitude_db)
        for row in result.flaws
    ]


def tfm_rows(result: kb.Result, tfm: np.ndarray, clearance: float) -> list[Row]:
    """One row for each -6 dB blob, `clearance` wavelengths or more from the surface and the wall.

    The picker is given our region, wall and dead elements.
    """
    points = result.x_mm + 1j * (result.z_mm[:, None] - result.report["surface"]["height_mm"])
    margin, wall = 1e3 * result.setup.wavelength, result.report["thickness_mm"]
    inside = (points.imag > clearance * margin) & (points.imag < (wall or np.inf) - margin)
    reference = tfm[np.abs(points.imag - wall) < margin if wall else inside].max(initial=1e-30)
    return picked(points, tfm, inside, reference, margin)


def cells(total: Score) -> list[str]:
    errors = (total.position_errors, total.length_errors)
    means = [f"{np.mean(values):.2f}" if values else "" for values in errors]
    return [f"{len(total.position_errors)} of {total.flaws}", str(len(total.false_calls)), *means]


def tuned_tfm(chosen: list[dict], results: list[tuple]) -> tuple[str, list[Score]]:
    """The dead zone and the threshold that serve the picker best on these very captures."""

    def trials() -> Iterator[tuple[str, list[Score]]]:
        for clearance in (1, 2, 4, 8, 12, 16):
            blobs = [tfm_rows(*result, clearance) for result in results]
            for floor in range(-6, -41, -2):
                kept = ([row for row in rows if row.level_db > floor] for rows in blobs)
                yield (
                    f"TFM, {floor} dB, below {clearance} wavelengths",
                    list(map(score, chosen, kept)),
                )

    return max(trials(), key=lambda trial: pooled(trial[1]).f1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("--manifest", type=Path, default=MANIFEST)
    parser.add_argument("--model", help="default: that of reconstruct")
    parser.add_argument("--detector", help="default: that of reconstruct")
    parser.add_argument("--exact", action="store_true", help="as in reconstruct")
    parser.add_argument("--only", default="", help="those whose file's name holds this text")
    parser.add_argument("--out", type=Path, help="a folder for the results and their pictures")
    arguments = parser.parse_args()
    totals, details = [], []
    for kind in ("measured", "simulated"):
        chosen = [
            case
            for case in cases(arguments.manifest)
            if case["group"] == kind
            and arguments.only in case["file"]
            and (arguments.folder / case["file"]).exists()
        ]
        results = []
        for case in chosen:
            capture = kb.read_capture(arguments.folder / case["file"], **case["settings"])
            result = kb.reconstruct(
                capture,
                arguments.model,
                exact=arguments.exact,
                detector=arguments.detector,
                **case["options"],
            )
            fmc = capture.fmc()
            tfm = np.split(kb.TFM(result.setup)(fmc - np.median(fmc, axis=0)), len(result.views))
            seen = [view.seen | (not result.setup.is_angled) for view in result.views.values()]
            results.append((result, np.max(np.multiply(tfm, seen), axis=0)))
            if arguments.out:
                result.save(arguments.out / Path(case["file"]).stem)
        if not chosen:
            continue
        ours = [score(case, our_rows(each[0])) for case, each in zip(chosen, results, strict=True)]
        name, theirs = tuned_tfm(chosen, results)
        totals += [
            [kind, name, *cells(pooled(theirs))],
            [kind, "`reconstruct`", *cells(pooled(ours))],
        ]
        for case, (result, _), our, their in zip(chosen, results, ours, theirs, strict=True):
            wall = result.report["thickness_mm"]
            off = f"{abs(wall - case['wall']):.2f}" if wall and "wall" in case else ""
            details.append(
                [f"`{case['file']}`", result.report["outcome"], *cells(our), off, *cells(their)[:2]]
            )
    figures = ["found", "false calls", "position error (mm)", "crack length error (mm)"]
    table(["captures", "method", *figures], totals)
    table(
        ["capture", "outcome", *figures, "wall error (mm)", "TFM: found", "TFM: false calls"],
        details,
    )


if __name__ == "__main__":
    main()
