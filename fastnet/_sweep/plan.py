"""A study's cases, resolved and checked, each under an id that follows from its content."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._inputs import case, text
from fastnet._inputs.field_files import FieldFiles
from fastnet._inputs.study import Study
from fastnet._model import problem as model
from fastnet._model import settings
from fastnet._types import Real

# id, labels (what varies), problem, solver and save_at, all as JSON values.
Entry = dict[str, Any]


@dataclass
class Plan:
    entries: list[Entry]
    arrays: dict[str, Real] = field(default_factory=dict)  # by their hashes


def make(study: Study) -> Plan:
    plan, files = Plan([]), FieldFiles(study.folder)
    variations = list(study.variations())
    varied = list(dict.fromkeys(key for _, spec in variations for key in spec))
    noisy = False
    for place, spec in variations:
        values = ", ".join(f"{key} = {_plain(value)}" for key, value in spec.items())
        with text.about(f"{place} ({values})" if values else place):
            merged = study.spec(spec)
            built = case.build(merged, files)
        entry = _describe(built, plan.arrays)
        entry["labels"] = {key: _label(key, merged, entry) for key in varied}
        plan.entries.append(entry)
        noisy |= built.problem.noise > 0
    if "seed" in varied and not noisy:
        raise InputError(f"{study.name}: every seed gives the same run, as noise is 0. Set noise.")
    plan.entries = list({entry["id"]: entry for entry in plan.entries}.values())
    return plan


def _describe(built: case.Case, arrays: dict[str, Real]) -> Entry:
    problem = model.describe(built.problem)
    for name, values in model.own_arrays(built.problem).items():
        arrays.setdefault(problem[name]["sha256"], values)
    return identified(problem, settings.describe(built.settings), built.times)


def identified(problem: dict[str, Any], solver: dict[str, Any], save_at: list[float]) -> Entry:
    """Stored studies depend on this hash: a new key must stay out of it while at its default."""
    deciding = json.dumps([problem, settings.deciding(solver), save_at], sort_keys=True)
    name = hashlib.sha256(deciding.encode()).hexdigest()[:16]
    # A letter first, so that no spreadsheet takes the id for a number.
    return {
        "id": f"c{name}",
        "labels": {},
        "problem": problem,
        "solver": solver,
        "save_at": save_at,
    }


def _label(key: str, spec: Mapping[str, Any], entry: Entry) -> Any:
    """A number as it was resolved, and anything else much as the user wrote it."""
    name, _, inner = key.partition(".")
    resolved, given = (entry["problem"] | entry["solver"]).get(name), spec.get(name)
    if inner:
        resolved, given = (v.get(inner) if isinstance(v, dict) else None for v in (resolved, given))
    if isinstance(resolved, dict) and "name" in resolved and not isinstance(given, dict):
        return resolved["name"]
    if isinstance(resolved, dict) and "sha256" in resolved and not isinstance(given, dict):
        return f"{getattr(given, '__name__', 'array')} {resolved['sha256'][:8]}"
    if name in ("shape", "size") and resolved:
        return "x".join(f"{n:.15g}" for n in resolved)
    if isinstance(given, dict) and list(given) in (["file"], ["run"]):
        return _plain(next(iter(given.values())))
    return _plain(given if resolved is None or isinstance(resolved, dict) else resolved)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if callable(value) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return getattr(value, "__name__", "an array")
    return json.dumps(value, default=lambda v: np.asarray(v).tolist(), ensure_ascii=False)


def cost(entry: Entry) -> float:
    """A rough guess, good only for ordering: thin, strong networks take more iterations."""
    problem, solver = entry["problem"], entry["solver"]
    steps = solver["t_end"] / solver["dt"] if solver["dt"] else 400 * math.sqrt(solver["t_end"])
    contrast = (1 + problem["c"] / 50) * (1 + 0.005 / (problem["D"] + 0.001))
    return float(math.prod(problem["shape"]) * steps * contrast * min(problem["gamma"], 1))
