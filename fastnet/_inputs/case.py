"""From a spec to a checked case."""

from dataclasses import dataclass
from typing import Any

from fastnet._inputs import field_files, keys
from fastnet._inputs.field_files import FieldFiles
from fastnet._model import checks, limits, settings
from fastnet._model.problem import PROBLEM_KEYS, Problem
from fastnet._model.settings import SETTINGS_KEYS, Settings


@dataclass(frozen=True)
class Case:
    problem: Problem
    settings: Settings
    times: list[float]


def build(spec: keys.Spec, files: FieldFiles) -> Case:
    solver = Settings(**{key: spec[key] for key in SETTINGS_KEYS if key in spec})
    settings.check_steps(solver)
    times = settings.snapshot_times(solver.t_end, spec.get("save_at"), spec.get("save_every"))
    return Case(_problem({k: spec[k] for k in PROBLEM_KEYS if k in spec}, files), solver, times)


def _problem(arguments: dict[str, Any], files: FieldFiles) -> Problem:
    tables = {k: arguments[k] for k in keys.FIELDS if field_files.is_file_table(arguments.get(k))}
    if not tables:
        return Problem(**arguments)
    stored = {name: files.stored(name, table) for name, table in tables.items()}
    # The grid and the box come from the files unless they are given; rigid files lead.
    leading = sorted(stored.values(), key=lambda field: field.kind != "array")
    counts = checks.entries("shape", arguments.get("shape", leading[0].shape), (2, 3))
    shape = tuple(checks.whole("each entry of shape", n, at_least=1) for n in counts)
    limits.check_grid(shape)
    limits.check_memory(shape)
    size = next((field.size for field in leading if field.size), None)
    fields = {k: field_files.on_grid(k, tables[k], field, shape) for k, field in stored.items()}
    return Problem(**{"size": size, **arguments, "shape": shape, **fields})
