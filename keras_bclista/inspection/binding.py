"""Fits the chosen model to a capture, or says why it does not fit."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from keras_bclista.deploy.runtime import ExportedModel, is_exported, load_exported
from keras_bclista.errors import InputError, Notice
from keras_bclista.inspection.frame.decision import FIRST_DETECTOR
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.report.surveyed import surveyed
from keras_bclista.inspection.settings import MM, Settings
from keras_bclista.inspection.survey.survey import Survey, require_capture, survey
from keras_bclista.io.capture import Capture
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.models.solver import Solver
from keras_bclista.operators import NO_ENGINE, choose_engine
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.zoo import loading, presets, records

ModelChoice = str | os.PathLike[str] | Solver | None

DEFAULT_PRESET = "bclista_universal_v2"
_FISTA_ITERATIONS = 100
_RANGE_SLACK = 1.1  # a network does not stop working at the last probe that it saw
# How far a capture's setting may lie from a model's: (relative, absolute).
_TOLERANCES = {"frequency_mhz": (0.25, 0), "start_us": (0, 1e-3), "delay_us": (0, 1e-3)}


def bind(
    capture: Capture,
    model: ModelChoice,
    options: Settings,
    dynamic_range_db: float | None,
    exact: bool,
    **decision: Any,
) -> tuple[Survey, Inspector]:
    """`decision` may hold the `Inspector`'s `detector` and `min_probability`."""
    require_capture(capture)
    if dynamic_range_db is not None and not 0 < dynamic_range_db <= 120:
        raise InputError(f"`dynamic_range_db` must be from 0 to 120, not {dynamic_range_db}")
    name = os.fspath(model) if isinstance(model, str | os.PathLike) else None
    solver: Solver | ExportedModel
    if model is None or name == "fista" or (name and records.binds_to_any_setup(name)):
        found, solver = _built_for(survey(capture, options), name, capture.num_frames, exact)
    else:
        solver = model if isinstance(model, Solver) else _loaded(name)
        if isinstance(solver, BCLISTA) and solver.learn:
            solver = solver.bound_to(solver.learned_setup())
            learned = {
                "velocity": solver.setup.medium.velocity,
                "delay_us": 1e6 * solver.setup.pulse.delay,
            }
            if shear := solver.setup.medium.shear_velocity:
                learned["shear_velocity"] = shear
            capture = capture.overridden(learned, "model")
        found = _survey_for(solver.setup, capture, options)
        if isinstance(solver, ExportedModel) and solver.takes_raw_frames:  # and equalises them
            solver = replace(solver, stated_setup=_without_tail(solver.setup))
        found = found.noting({"model": (model.name if isinstance(model, Solver) else name, "flag")})
    return found, Inspector(
        solver,
        found.setup,
        found.search,
        found.muting,
        dynamic_range_db,
        checks=found.checks,
        **decision,
    )


def inspector_of_report(
    report: Mapping[str, Any],
    model: str,
    dynamic_range_db: float | None,
    exact: bool,
    **decision: Any,
) -> Inspector:
    """The one that made the report, with another model if so wished."""
    setup = stored_setup(report["setup"])
    search, muting, checks = surveyed(report)
    asked = report.get("settings", {}).get("dynamic_range_db", {})
    if asked.get("source") == "flag":
        dynamic_range_db = dynamic_range_db or asked["value"]
    if threshold := report.get("settings", {}).get("min_probability"):
        decision.setdefault("min_probability", threshold["value"])
    if "detector" not in decision:
        decision["detector"] = _detector_of(report)
    if records.binds_to_any_setup(model):
        solver = presets.build_preset(model, _without_tail(setup), "auto" if exact else NO_ENGINE)
    else:
        solver = loading.load_solver(model, _without_tail(setup))
    return Inspector(solver, setup, search, muting, dynamic_range_db, checks=checks, **decision)


def _detector_of(report: Mapping[str, Any]) -> dict[str, Any] | str | None:
    """An earlier release's report holds only the path of a user's detector, as it was typed."""
    name = report.get("settings", {}).get("detector", {}).get("value")
    if "detector" in report or name is None or name in records.list_presets():
        return report.get("detector", name or FIRST_DETECTOR)
    if not os.path.exists(name):
        raise InputError(f"the report's detector, {name}, is not to be found; give `detector`")
    text = f"this older report only names its detector, so {name} is taken to be unchanged"
    warnings.warn(text, Notice, stacklevel=3)
    return str(name)


def _without_tail(setup: Setup) -> Setup:
    """Presets are trained on such a pulse, and the `Inspector` equalises the data to it."""
    return setup.replace(pulse=setup.pulse.gabor())


def _built_for(
    found: Survey, name: str | None, num_frames: int, exact: bool
) -> tuple[Survey, Solver]:
    setup = _without_tail(found.setup)
    found = found.noting({"solver": ("exact", "flag") if exact else ("focused", "default")})
    source = "flag" if name else "default"
    preset = name or DEFAULT_PRESET
    outside = None if name == "fista" else records.range_warning(preset, setup, _RANGE_SLACK)
    if outside:
        outcome = "check its result against TFM" if name else "BC-FISTA is used instead"
        found = found.noting({}, f"{outside}: {outcome}")
    if name == "fista" or (outside and not name):
        engine = (
            choose_engine(setup, "auto", _FISTA_ITERATIONS * num_frames) if exact else NO_ENGINE
        )
        fista = BCFISTA(setup, _FISTA_ITERATIONS, engine=engine)
        choices = {
            "model": ("fista", source if name else "fallback"),
            "num_iterations": (fista.num_iterations, "default"),
            "regularization": (fista.regularization, "default"),
        }
        return found.noting(choices), fista
    config = records.read_record(preset)["config"]
    num_steps = config.get("num_layers") or config["num_iterations"]
    engine = choose_engine(setup, "auto", num_steps * num_frames) if exact else NO_ENGINE
    return found.noting({"model": (preset, source)}), presets.build_preset(preset, setup, engine)


def _loaded(name: str | None) -> Solver | ExportedModel:
    if not name:
        raise InputError("model must be 'fista', a preset, a path, a BCFISTA or a BCLISTA")
    if name in records.list_presets() or not is_exported(name):
        return loading.load_solver(name)
    exported = load_exported(name)
    if not exported.is_solver:
        raise InputError(
            f"{name} holds a model of type {exported.kind}; export a BCFISTA or a BCLISTA"
        )
    return exported


def _survey_for(setup: Setup, capture: Capture, options: Settings) -> Survey:
    """The survey for a model whose setup is fixed."""
    if setup.is_angled and options.views in (None, setup.views):
        stated = {"thickness_mm": options.thickness / MM} if options.thickness else {}
        capture = capture.overridden(stated, "flag")
        options = replace(options, thickness_mm=None, views=None)
    if options != Settings(
        calibrate=options.calibrate,
        find_wall=options.find_wall,
        part=options.part,
        thickness_range_mm=options.thickness_range_mm,
    ):
        raise InputError(
            "this model has a fixed grid and velocity; leave out `x_range_mm`, `z_range_mm`, "
            "`pixel_mm`, `thickness_mm`, `views`, `immersed`, `calibration` and `autofocus`, "
            f"or use `model` {DEFAULT_PRESET}"
        )
    fixed = {
        "num_elements": setup.probe.num_elements,
        "num_samples": setup.sampling.num_samples,
        "pitch_mm": 1e3 * setup.probe.pitch,
        "sampling_mhz": 1e-6 * setup.sampling.rate,
        "start_us": 1e6 * setup.sampling.start_time,
        "delay_us": 1e6 * setup.pulse.delay,
        "velocity": setup.medium.velocity,
        "frequency_mhz": 1e-6 * setup.pulse.frequency,
        "water_path_mm": 1e3 * setup.medium.water_path,
        "wedge_angle_deg": math.degrees(setup.probe.tilt),
    }
    if setup.medium.shear_velocity:
        fixed["shear_velocity"] = setup.medium.shear_velocity
    if setup.medium.thickness:
        fixed["thickness_mm"] = 1e3 * setup.medium.thickness
    if setup.medium.water_path:
        fixed["couplant_velocity"] = setup.medium.couplant_velocity
    given = capture.describe()
    if first := given["first_element_height_mm"]:
        given["water_path_mm"] = first + 1e3 * setup.probe.element_z[0]
    differences = [
        f"{key} is {given[key]:g} in the capture and {value:g} in the model"
        for key, value in fixed.items()
        if given[key] is not None and not _agree(key, given[key], value)
    ]
    if (capture.num_firings or 0) != len(setup.firings):
        differences.append("its elements fire in other groups")
    _require_fit(differences)
    # Pairs are grouped by the geometry, so it must be the model's to the last digit.
    exactly = () if setup.is_convolution else ("pitch_mm", "water_path_mm", "wedge_angle_deg")
    supplied = {key: value for key, value in fixed.items() if given[key] is None or key in exactly}
    capture = capture.overridden({**supplied, "bandwidth": setup.pulse.bandwidth}, "model")
    x, z = (axis[[0, -1]] + [0, 1e-9] for axis in (setup.grid.x, setup.grid.z))
    fixed_region = replace(
        options, x_range_mm=tuple(x / MM), z_range_mm=tuple(z / MM), views=setup.views
    )
    found = survey(capture, replace(fixed_region, part=options.part or setup.part))
    _require_fit(list(_unlike(found.setup, setup)))
    from_model: dict[str, Any] = {
        "x_range_mm": 1e3 * x,
        "z_range_mm": 1e3 * z,
        "pixel_mm": [1e3 * setup.grid.x_step, 1e3 * setup.grid.z_step],
        "pulse_frequency_mhz": fixed["frequency_mhz"],
    }
    found = found.noting({key: (value, "model") for key, value in from_model.items()})
    if np.any(setup.pair_mask & ~found.setup.pair_mask):
        found = found.noting(
            {}, "this model's setup is fixed, so it cannot leave dead elements out"
        )
    return replace(found, setup=setup)


def _unlike(found: Setup, model: Setup) -> Iterator[str]:
    if not np.allclose(found.probe.along, model.probe.along, atol=model.probe.pitch / 20):
        yield "its elements lie elsewhere"
    x = model.probe.element_x
    if (
        np.abs(found.top_z(x) - found.top_z(0) - model.top_z(x) + model.top_z(0)).max()
        > model.wavelength / 20
    ):
        yield "its surface has another shape"
    for one, other in zip(found.firings, model.firings, strict=True):
        if not (
            np.allclose(one.delays, other.delays, atol=1e-9)
            and np.allclose(one.weights, other.weights)
        ):
            yield "it has other delay laws"
            return


def _require_fit(differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"the capture does not fit the model: {'; '.join(differences)}; "
            f"use `model` {DEFAULT_PRESET}, which binds to any capture"
        )


def _agree(key: str, first: float, second: float) -> bool:
    relative, absolute = _TOLERANCES.get(key, (0, 0) if key.startswith("num_") else (1e-3, 0))
    return math.isclose(first, second, rel_tol=relative, abs_tol=absolute)
