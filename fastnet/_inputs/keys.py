"""The keys of a case, and their values as people type them.

A *spec* is a flat table of these keys. A dotted key, like source.amplitude, reaches into a field.
"""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from fastnet._errors import InputError
from fastnet._inputs import field_files, text
from fastnet._model import checks, presets
from fastnet._model.problem import PROBLEM_KEYS, Problem
from fastnet._model.settings import SETTINGS_KEYS

Spec = dict[str, Any]

TABLES = {"problem": PROBLEM_KEYS, "solver": SETTINGS_KEYS, "output": ("save_at", "save_every")}
HOME = {key: table for table, keys in TABLES.items() for key in keys}
FIELDS = ("r", "source", "initial")
ORIGINS = ("name", "file", "run", "gaussians")  # a field's table has one of these
_NAMED = {"source": presets.SOURCES, "initial": presets.INITIALS}
_TEXT = ("name", "file", "run", "variable", "scheme")
_LISTS = ("shape", "size", "save_at", "at", "range", "direction")
_SWITCHES = {"true": True, "yes": True, "false": False, "no": False}


def _inner_keys(field: str) -> list[str]:
    named = [key for constants in _NAMED.get(field, {}).values() for key in ("name", *constants)]
    own = ["gaussians"] if field == "source" else []
    return list(dict.fromkeys([*named, *own, *field_files.OPTIONS[field]]))


def spell(key: object) -> str:
    """The key as fastnet spells it."""
    parts = [part.strip() for part in re.sub(r"(?<=\w)[- ](?=\w)", "_", str(key)).split(".")]
    if len(parts) > 1 and parts[0].casefold() in TABLES:
        table = parts.pop(0).casefold()
        if HOME[name := spell(parts[0])] != table:
            raise InputError(f"{name} belongs in [{HOME[name]}], not in [{table}]. Move it.")
    head = checks.choice("key", "gamma" if parts[0] == "γ" else parts[0], HOME)
    if len(parts) == 1:
        return head
    if head not in FIELDS:
        raise InputError(f"{head} takes a plain value, so {key} means nothing. Write {head} alone.")
    return f"{head}.{checks.choice(f'{head} key', '.'.join(parts[1:]), _inner_keys(head))}"


def unique(pairs: Iterable[tuple[str, Any]]) -> Spec:
    spec: Spec = {}
    for key, value in pairs:
        if key in spec:
            raise InputError(f"{key} is given twice. Remove one.")
        spec[key] = value
    return spec


def tidy(table: Mapping[str, Any], *, decimal_comma: bool = False) -> Spec:
    spelt = unique((spell(key), value) for key, value in table.items())
    return {key: typed(key, value, decimal_comma=decimal_comma) for key, value in spelt.items()}


def typed(key: str, value: Any, *, decimal_comma: bool = False) -> Any:
    """The value, with text turned into the numbers, switches and lists that it spells."""
    last = key.rpartition(".")[2].strip().casefold()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        inner = checks.table(key, value, _inner_keys(key)) if key in FIELDS else value
        return {name: typed(f"{key}.{name}", item) for name, item in inner.items()}
    if isinstance(value, list | tuple):
        return [typed(f"{key}.{'file' if last == 'file' else 'entry'}", item) for item in value]
    if not isinstance(value, str):
        return value
    value = value.strip()
    if last in _TEXT or key in _NAMED or (key == "r" and _is_path(value)):
        return value
    if value.casefold() in _SWITCHES:
        return _SWITCHES[value.casefold()]
    if last in ("balance", "stop_on_energy_increase"):
        return value
    with text.about(key):
        if last in _LISTS:
            return [text.number(part, decimal_comma=decimal_comma) for part in _split(last, value)]
        return text.number(value, decimal_comma=decimal_comma)


def _split(key: str, value: str) -> list[str]:
    bare = value.strip("[]() ")
    if key != "shape" and bare == value and re.search(r"\d,\d", value) and "." not in value:
        if not re.search(r"[\sx×;]", value):
            raise InputError(
                f"{value!r} could be one number or two. Write it like [0.5] or [0, 5]."
            )
        return re.split(r"[\sx×;]+", bare)
    return re.split(r"[\sxX×;,]+", bare)


def _is_path(value: str) -> bool:
    return not text.is_number(value) and bool(re.search(r"\.[A-Za-z]\w*$", value))


def names_file(key: str, value: object) -> bool:
    return isinstance(value, str) and (
        key.endswith((".file", ".run")) or (key in FIELDS and _is_path(value))
    )


def merge(*layers: Spec) -> Spec:
    """One spec with no dotted key, in which later layers win and each file is a table."""
    spec: Spec = {}
    for layer in layers:
        for key in sorted(
            layer, key=lambda key: ("." in key, key.partition(".")[2] not in ORIGINS)
        ):
            field, _, inner = key.partition(".")
            if not inner:
                spec[key] = {"file": layer[key]} if names_file(key, layer[key]) else layer[key]
                continue
            whole = spec.get(field, getattr(Problem, field))
            whole = {"name": whole} if isinstance(whole, str) else whole
            if inner in ORIGINS and (
                not isinstance(whole, Mapping) or set(ORIGINS) & set(whole) - {inner}
            ):
                whole = {}
            elif not isinstance(whole, Mapping):
                raise InputError(
                    f"{key} needs {field} to be a name, a table or a file. Make it one."
                )
            spec[field] = {**whole, inner: layer[key]}
    return spec
