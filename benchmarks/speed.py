"""Time us beside the peers in one run, and rewrite the tables and plots of docs/results.md.

Run it on an idle machine.
"""

import json
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import keras_bclista as kb

DOCS = Path(__file__).parents[1] / "docs"
CASES = {
    "forward, `factored`": "ours forward factored",
    "adjoint, `conv`": "ours adjoint conv",
    "adjoint, `factored`": "ours adjoint factored",
    "5-layer BC-LISTA, `conv`": "ours lista5 conv",
    "5-layer BC-LISTA, `factored`": "ours lista5 factored",
    "5-layer BC-LISTA, `auto` (`gram`)": "ours lista5 auto",
    "5-step BC-FISTA, `conv`": "ours fista5 conv",
    "5-step BC-FISTA, `auto`": "ours fista5 auto",
    "50-step BC-FISTA, `auto`": "ours fista50 auto",
    "5-step FISTA, PyLops": "pylops kirchhoff 5",
    "50-step FISTA, PyLops": "pylops kirchhoff 50",
    "TFM envelope, numba": "tfm",
    "5-layer BC-LISTA in ONNX Runtime": "exported auto onnx",
    "32 elements: 5-step FISTA, dense matrix": "pylops dense 5 32",
    "32 elements: 5-step BC-FISTA, `auto`": "ours fista5 auto 32",
    "128 elements: a training step, `auto`": "training auto 128",
}

Results = dict[str, dict[str, float]]


def measure(*case: str) -> dict[str, float]:
    script = Path(__file__).with_name("cases.py")
    run = subprocess.run([sys.executable, script, *case], capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(f"{' '.join(case)} failed: {run.stderr[-2000:]}")
    print(*case, run.stdout, end="", file=sys.stderr)
    return json.loads(run.stdout.splitlines()[-1])


def run_all() -> Results:
    return {case: measure(*case.split()) for case in ["machine", *CASES.values(), "scaling"]}


def seconds(value: float | None) -> str:
    return "" if value is None else f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def timing_table(results: Results) -> list[str]:
    lines = [
        "| work | model error | building | first call | warm | peak GiB |",
        "|---|---|---|---|---|---|",
    ]
    for label, case in CASES.items():
        row = results[case]
        error = f"{row['error']:.0e}" if "error" in row else ""
        times = " | ".join(seconds(row.get(key)) for key in ("build", "first", "warm"))
        size = f", {row['file_mb']:.0f} MB" if "file_mb" in row else ""
        lines.append(f"| {label}{size} | {error} | {times} | {row['peak_gib']:.1f} |")
    return lines


def hardware(results: Results) -> str:
    processors = Path("/proc/cpuinfo")
    named = processors.exists() and re.search(r"model name\s*: (.*)", processors.read_text())
    libraries = ", ".join(
        f"{name} {version(name)}"
        for name in ("tensorflow", "keras", "onnxruntime", "pylops", "numba")
    )
    return (
        f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores, no GPU: "
        f"{results['machine']['gflops']:.0f} GFLOP/s in a float32 matrix product, and "
        f"{results['machine']['gb_per_second']:.0f} GB/s from memory.\n{libraries}."
    )


def plot(scaling: dict[str, float]) -> Figure:
    figure = Figure(figsize=(13, 4), dpi=100, layout="constrained")
    storage, by_elements, by_pixels = figure.subplots(1, 3)
    counts = [4, 8, 16, 32, 64, 128, 256]
    sizes = [kb.storage_bytes(kb.Setup.paper(count)) for count in counts]
    for form in sizes[0]:
        storage.loglog(counts, [size[form] / 2**30 for size in sizes], ".-", label=form)
    storage.set(title="Storage for the paper's problem", xlabel="elements", ylabel="GiB")

    timed = {key: value for key, value in scaling.items() if " x " in key}
    runs = np.array([[*map(int, key.split(" x ")), 1e3 * value] for key, value in timed.items()])
    for axes, varied, fixed, power, label in [
        (by_elements, 0, 4096, 2, "elements"),
        (by_pixels, 1, 64, 1, "pixels"),
    ]:
        chosen = runs[runs[:, 1 - varied] == fixed]
        size, time = chosen[np.argsort(chosen[:, varied])][:, [varied, 2]].T
        axes.loglog(size, time, "o-", label="factored adjoint")
        axes.loglog(
            size, time[0] * (size / size[0]) ** power, "k:", label="in step with pairs x pixels"
        )
        axes.set(
            title=f"Time at {fixed} {'pixels' if power == 2 else 'elements'}",
            xlabel=label,
            ylabel="ms",
        )
    for axes in figure.axes:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


if __name__ == "__main__":
    results = run_all()
    section = "\n".join([hardware(results), "", *timing_table(results)])
    page = DOCS / "results.md"
    before, _, after = page.read_text().split("<!-- measured -->")
    page.write_text(f"{before}<!-- measured -->\n{section}\n<!-- measured -->{after}")
    plot(results["scaling"]).savefig(DOCS / "images" / "scaling.png")
