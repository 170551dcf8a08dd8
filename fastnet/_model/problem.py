"""The problem: the box, the model's constants, the source and the initial field."""

import copy
import hashlib
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastnet._errors import InputError
from fastnet._model import checks, limits, presets
from fastnet._model.box import Box
from fastnet._types import Real

FieldLike = ArrayLike | Mapping[str, Any] | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """The continuum Hu–Cai model in a periodic box. Immutable, and checked when made.

        −∇·[(m⊗m + r I) ∇p] = S
        ∂m/∂t = D² Δm + c² (m·∇p) ∇p − |m|^(2γ−2) m

    Args:
        shape: Nodes per axis, 2 or 3 entries. Products of 2, 3 and 5 are fastest.
        gamma: γ > 0, the metabolic exponent. Networks form from 0.5 to below 1.
        D: D ≥ 0. Branches get thinner as it falls, and then need a finer grid.
        c: c ≥ 0, the activation. Too small a value lets the network die.
        r: The background permeability, > 0: a number, an array or a function.
        source: S: "internal_sink", "four_sinks", a table of constants or of Gaussians,
            an array or a function. It must sum to zero.
        initial: m at t = 0: "A", "B", "constant", a table of constants, an array
            [component, x, y(, z)] or a function.
        size: The lengths of the box, 1 per axis by default.
        noise: The standard deviation of Gaussian noise that is added to `initial`.
        seed: The seed of that noise.

    A function gets one full array of coordinates per axis: `lambda x, y: ...`.
    """

    shape: tuple[int, ...] = (200, 200)
    gamma: float = 0.75
    D: float = 0.0025
    c: float = 200.0
    r: FieldLike = 0.1
    source: FieldLike = "internal_sink"
    initial: FieldLike = "A"
    size: tuple[float, ...] = ()
    noise: float = 0.0
    seed: int = 0
    # For r, source and initial: a number, a recipe or the values on the nodes.
    _resolved: dict[str, Any] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        counts = checks.entries("shape", self.shape, (2, 3))
        shape = tuple(checks.whole("each entry of shape", n, at_least=1) for n in counts)
        limits.check_grid(shape)
        limits.check_memory(shape)
        unset = self.size is None or (isinstance(self.size, tuple) and not self.size)
        lengths = [1.0] * len(shape) if unset else checks.entries("size", self.size, (len(shape),))
        self._set(
            shape=shape,
            size=tuple(checks.number("each entry of size", x, above=0) for x in lengths),
            gamma=checks.number("gamma", self.gamma, above=0),
            D=checks.number("D", self.D, at_least=0),
            c=checks.number("c", self.c, at_least=0),
            noise=checks.number("noise", self.noise, at_least=0),
            seed=checks.whole("seed", self.seed, at_least=0),
        )
        self._resolved.update(
            r=self._resolve_r(), source=self._resolve_source(), initial=self._resolve_initial()
        )
        for name, resolved in self._resolved.items():
            if isinstance(given := getattr(self, name), str):
                self._set(**{name: resolved["name"]})
            elif not callable(given):
                self._set(**{name: dict(resolved) if isinstance(resolved, dict) else resolved})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and describe(self) == describe(other)

    def __hash__(self) -> int:
        return hash(repr(describe(self)))

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _resolve_r(self) -> float | Real:
        if isinstance(self.r, numbers.Number | str | Mapping) or self.r is None:
            return checks.number("r", self.r, above=0)
        values = self._on_nodes("r", self.r, self.shape)
        if values.min() <= 0:
            raise InputError(
                f"r must be greater than 0 everywhere, but its minimum is {values.min():g}."
            )
        return values

    def _resolve_source(self) -> presets.Recipe | Real:
        if isinstance(self.source, str | Mapping):
            return presets.source_recipe(self.source, self.shape, self.size)
        values = self._on_nodes("source", self.source, self.shape)
        if abs(values.mean()) > presets.BALANCE_TOLERANCE * np.abs(values).mean():
            raise InputError(
                f"source must sum to zero, but its mean is {values.mean():.3g}. Subtract the mean "
                f"(balance = true in a case file), which adds a uniform sink."
            )
        return values

    def _resolve_initial(self) -> presets.Recipe | Real:
        if isinstance(self.initial, str | Mapping):
            return presets.named_recipe("initial", self.initial, presets.INITIALS)
        return self._on_nodes("initial", self.initial, (len(self.shape), *self.shape))

    def _on_nodes(self, name: str, given: Any, shape: tuple[int, ...]) -> Real:
        """A checked, read-only copy of an array, or of a function's values."""
        if callable(given):
            given = self._evaluate(name, given, vector=shape != self.shape)
        try:
            values = np.asarray(given)
        except ValueError as error:
            raise InputError(f"{name} is not a regular array: {error}") from error
        if values.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not {checks.brief(given)}.")
        if values.shape != shape:
            order = "x, y, z"[: 3 * len(self.shape) - 2]
            order = order if shape == self.shape else f"component, {order}"
            raise InputError(f"{name} must have the shape {shape}, [{order}], not {values.shape}.")
        if np.ma.is_masked(given) or not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN, infinite or masked values. Make them all finite.")
        values = np.array(values, dtype=np.float64, order="C")
        values.flags.writeable = False
        return values

    def _evaluate(self, name: str, function: Callable[..., Any], vector: bool) -> Any:
        def spread(values: Any) -> Any:
            return np.broadcast_to(values, self.shape) if np.ndim(values) == 0 else values

        try:
            values = function(*np.meshgrid(*presets.axes(self.shape, self.size), indexing="ij"))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the function given for {name} failed: {error}. It must take "
                f"{len(self.shape)} arrays of coordinates."
            ) from error
        if vector and isinstance(values, list | tuple):
            return [spread(component) for component in values]
        return spread(values)


PROBLEM_KEYS = tuple(entry.name for entry in fields(Problem) if entry.init)


def own_arrays(problem: Problem) -> dict[str, Real]:
    """The fields that the user gave as arrays or functions."""
    return {k: v for k, v in problem._resolved.items() if isinstance(v, np.ndarray)}


def describe(problem: Problem) -> dict[str, Any]:
    """All that decides the problem, as JSON values. An array stands as its hash."""
    description = {key: getattr(problem, key) for key in PROBLEM_KEYS} | problem._resolved
    for name, values in own_arrays(problem).items():
        digest = hashlib.sha256(values.astype("<f8", copy=False).data).hexdigest()
        description[name] = {"sha256": digest}
    return copy.deepcopy(description) | {"shape": list(problem.shape), "size": list(problem.size)}


def rebuild(description: Mapping[str, Any], array: Callable[[str, str], Real]) -> Problem:
    """The inverse of `describe`. `array(name, hash)` fetches an array."""
    hashed = {k: v for k, v in description.items() if isinstance(v, dict) and "sha256" in v}
    arrays = {name: array(name, entry["sha256"]) for name, entry in hashed.items()}
    return Problem(**{**description, **arrays})


def permeability(problem: Problem) -> Real:
    return np.full(problem.shape, problem._resolved["r"])


def source(problem: Problem) -> Real:
    values = problem._resolved["source"]
    if isinstance(values, dict):
        values = presets.source_field(values, problem.shape, problem.size)
    return np.asarray(values - values.mean())


def initial(problem: Problem) -> Real:
    given = problem._resolved["initial"]
    named = isinstance(given, dict)
    values = presets.initial_field(given, problem.shape, problem.size) if named else np.array(given)
    if problem.noise:
        # NumPy promises that this stream, unlike Generator's, never changes.
        stream = np.random.RandomState(np.random.MT19937(problem.seed))
        values += problem.noise * stream.standard_normal(values.shape)
    return values


def box(problem: Problem) -> Box:
    return Box(problem.shape, problem.size, ("periodic",) * len(problem.shape))
