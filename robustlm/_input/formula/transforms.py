"""Transforms that learn from the data, such as ``center`` and ``bs``.

formulaic's own would learn from rows that the fit then drops, and one NaN would spoil a whole column. Here
they learn from the rows of the fit, as often as each is repeated, and pass missing values through.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from ..._core import Array
from .. import columns
from .gaps import gaps_of
from .library import is_built_in
from .values import unwrap

State = dict[str, Any]  # under formulaic's own keys, which saved results hold too
Total = Callable[[Callable[[Array, Array], Any]], Any]  # merges function(x, freq) over all the rows

_MOST_REPEATS = 10**7


@dataclass
class Learner:
    """Applies each transform, first learning its state if `states` lacks it."""

    states: dict[str, State]
    index: pd.Index
    rows: Array | None = None  # a mask of the rows to learn from
    freq: Array | None = None
    sampled: bool = False  # whether `freq` holds sampling weights
    used: list[str] = field(default_factory=list)

    def __call__(self, key: str, transform: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self.used.append(key)
        call = _TransformCall.of(key, transform, args, kwargs, self.index)
        present = call.present()
        if key not in self.states:
            usable = present if self.rows is None else present & self.rows
            usable = usable if self.freq is None else usable & (self.freq != 0)
            if not usable.any():
                return np.full(len(present), np.nan)
            self.states[key] = self._learn(key, call, np.flatnonzero(usable))
        state = self.states[key]
        try:
            return _spread(call.on(present, state), present, self.index)
        except ValueError:
            low, high = state.get("lower_bound"), state.get("upper_bound")
            fitting = self.rows is not None or self.freq is not None
            if not fitting or low is None or call.x is None or {"lower_bound", "upper_bound"} & kwargs.keys():
                raise
            # A spline's ends come from the rows of the fit, and rows that the fit drops may lie beyond them.
            present &= (call.x >= low) & (call.x <= high)
            return _spread(call.on(present, state), present, self.index)

    def _learn(self, key: str, call: "_TransformCall", rows: Array) -> State:
        if self.freq is not None:
            freq, x = np.nan_to_num(self.freq[rows]), call.x
            if x is not None:
                args = call.args[1:]
                state = from_sums(
                    call.transform, args, call.kwargs, lambda function: function(x[rows], freq), self.sampled
                )
                if state is not None:
                    return state
            if self.sampled:  # where the knots of a spline lie is a matter of taste, so each row may count once
                freq = np.ones(len(rows))
            elif freq.sum() > _MOST_REPEATS or (freq % 1).any():
                raise ValueError(
                    f"{text_of(key)!r} cannot learn from these freq_weights. Give a spline its knots=, or compute the "
                    "transform beforehand."
                )
            rows = rows.repeat(freq.astype(np.intp))
        state = {}
        call.on(rows, state)
        return state


@dataclass(frozen=True)
class _TransformCall:
    """A transform with its arguments, which can be cut down to some of the rows."""

    transform: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    count: int
    x: Array | None  # the first argument, if that is one column of numbers

    @classmethod
    def of(cls, key: str, transform: Any, args: Any, kwargs: Any, index: pd.Index) -> "_TransformCall":
        return cls(
            transform, tuple(unwrap(value)[0] for value in args), kwargs, len(index), numeric_argument(key, args, index)
        )

    def _mapped(self, function: Callable[[Any], Any]) -> tuple[list[Any], dict[str, Any]]:
        """The arguments, with `function` of each column. Those of formulaic's transforms are all in the first."""

        def through(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: through(part) for name, part in value.items()}
            per_row = isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (self.count,)
            return function(value) if per_row else value

        if is_built_in(self.transform):
            return [*map(through, self.args[:1]), *self.args[1:]], self.kwargs
        return list(map(through, self.args)), through(self.kwargs)

    def present(self) -> Array:
        masks = [np.zeros(self.count, dtype=bool)]
        self._mapped(lambda value: masks.append(masks[0] | gaps_of(value, self.count)))
        return np.asarray(~np.logical_or.reduce(masks))

    def on(self, rows: Array, state: State) -> Any:
        def run(labelled: bool) -> Any:
            def cut(value: Any) -> Any:
                if isinstance(value, np.ndarray):
                    return value[rows].astype(float) if value.dtype.kind in "biuf" else value[rows]
                part = value.iloc[rows].reset_index(drop=True)
                if part.ndim > 1 or columns.kind(part) != "number":
                    return part
                return pd.Series(columns.floats(part), name=part.name) if labelled else columns.floats(part)

            args, kwargs = self._mapped(cut)
            return self.transform(*args, **kwargs, _state=state)

        if is_built_in(self.transform):
            return run(False)
        try:
            return run(True)
        except (TypeError, ValueError, IndexError, KeyError):  # it was written for arrays
            return run(False)


def text_of(key: str) -> str:
    return key.rpartition("#")[0]


def numeric_argument(key: str, args: tuple[Any, ...], index: pd.Index) -> Array | None:
    """The column that a transform is given, if that is one column of numbers."""
    data = unwrap(args[0])[0] if args else None
    if not isinstance(data, pd.Series | np.ndarray) or data.shape != (len(index),):
        return None
    values = pd.Series(data, copy=False)
    if columns.kind(values) != "number":
        columns.refuse_special(text_of(key), values, columns.kind(values))
        return None
    x = columns.floats(values)
    columns.refuse_infinite(text_of(key), x, index)
    return x


def _spread(result: Any, present: Array, index: pd.Index) -> Any:
    """A transform's result on the `present` rows, with NaN for the others."""
    values, metadata = unwrap(result)

    def spread(part: Any) -> Any:
        if isinstance(part, dict):
            return {
                name: item if str(name).startswith("__") else spread(unwrap(item)[0]) for name, item in part.items()
            }
        if isinstance(part, pd.Series | pd.DataFrame):
            part = part.sort_index() if pd.RangeIndex(len(part)).isin(part.index).all() else part
            return part.set_axis(np.flatnonzero(present)).reindex(range(len(present))).set_axis(index)
        if present.all():
            return part
        numeric = np.asarray(part).dtype.kind in "biuf"
        full = np.full((len(present), *np.shape(part)[1:]), np.nan, float if numeric else object)
        full[present] = part
        return full

    return spread(values) if metadata is None else FactorValues(spread(values), metadata=metadata)


def from_sums(
    transform: Any, args: tuple[Any, ...], kwargs: dict[str, Any], total: Total, sampled: bool
) -> State | None:
    """The state of one of formulaic's transforms from sums over the rows, or None if sums do not give it."""
    name = next((name for name in _FROM_SUMS if TRANSFORMS[name] is transform), None)
    if name is None:
        return None
    if sampled:
        total = _at_mean_of_one(total)
    bound = inspect.signature(transform).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return _FROM_SUMS[name](bound.arguments, total, lambda x, state: transform(x, *args, **kwargs, _state=state))


def _at_mean_of_one(total: Total) -> Total:
    count, mass = total(lambda x, freq: (np.count_nonzero(freq), freq.sum()))
    return lambda function: total(lambda x, freq: function(x, freq * (count / mass)))


def _mean(total: Total) -> tuple[float, float]:
    count, first = total(lambda x, freq: (freq.sum(), freq @ x))
    return count, first / count


def _scale_state(options: dict[str, Any], total: Total, apply: Any) -> State:
    count, mean = _mean(total)
    centre, divide = options.get("center", True), options.get("scale", options.get("rescale", False))
    centre = mean if centre is True else None if centre is False else centre
    ddof = options.get("ddof", 1)
    if divide is True:
        divide = (total(lambda x, freq: freq @ (x - (centre or 0)) ** 2) / (count - ddof)) ** 0.5
    return {"ddof": ddof, "center": centre, "scale": None if divide is False else divide}


def _poly_state(options: dict[str, Any], total: Total, apply: Any) -> State:
    """The three-term recurrence of the orthogonal polynomials, one degree per pass."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}

    def sums(x: Array, freq: Array, degree: int) -> tuple[float, float]:
        before, current = np.zeros(len(x)), np.ones(len(x))
        for k in range(degree):
            before, current = (current, (x - alpha[k]) * current - (norms[k] / norms[k - 1] if k else 0) * before)
        return float(freq @ current**2), float(freq @ (x * current**2))

    for degree in range(0 if options["raw"] else options["degree"] + 1):
        norms[degree], moment = total(partial(sums, degree=degree))
        alpha[degree] = moment / norms[degree]
    return {"alpha": alpha, "norms2": norms}


def _spline_state(options: dict[str, Any], total: Total, apply: Any) -> State | None:
    """A spline whose knots are given needs only the range of the data."""
    if options["df"] is not None or isinstance(options.get("constraints"), str):
        return None
    ends = total(lambda x, freq: [x.min(), x.max()] if len(x) else [])
    state: State = {}
    apply(np.array([min(ends), max(ends)]), state)
    return state


_FROM_SUMS: dict[str, Callable[[dict[str, Any], Total, Any], State | None]] = {
    **dict.fromkeys(["center", "scale", "standardize"], _scale_state),
    **dict.fromkeys(["bs", "cr", "cc"], _spline_state),
    "poly": _poly_state,
}
