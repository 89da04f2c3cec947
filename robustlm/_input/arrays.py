"""Reading a model's data from arrays and DataFrames in memory."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core import Array, Block, MemoryRows
from .._support import quoted
from . import absorbed, columns, per_row
from .dataset import Loan, MemoryDataset, active
from .layout import MOST_COLUMNS, Profile, lay_out
from .timeline import disorder, read_timeline

RowWeights = dict[str, Array]  # by argument: freq_weights, sampling_weights, var_weights, leverage

_COPIED_CELLS = 2**20  # a larger array is used where it lies


class NumericTable(NamedTuple):
    x: Array
    names: list[Any] | None
    row_labels: pd.Index | None
    frame: pd.DataFrame | None
    borrowed: bool = False


def read_matrix(argument: str, value: Any) -> NumericTable:
    """A table of numbers as float64, with its labels."""
    value = columns.to_pandas(value)
    if isinstance(value, pd.Series):
        value = value.to_frame("x1" if value.name is None else value.name)
    elif isinstance(value, dict) or (isinstance(value, np.ndarray) and value.dtype.names):
        value = pd.DataFrame(value)
    if isinstance(value, pd.DataFrame):
        if not value.columns.is_unique:
            columns.column(value, value.columns[value.columns.duplicated()][0], argument)
        _check_width(argument, value.shape[1])
        return NumericTable(_stack(value, list(value.columns)), list(value.columns), value.index, value)
    array = _as_array(argument, value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"{argument} must have one row per observation and 2 dimensions; got shape {array.shape}.")
    _check_width(argument, array.shape[1])
    if array.dtype.kind not in "biuf":
        return NumericTable(_stack(pd.DataFrame(array), _positional(argument, array.shape[1])), None, None, None)
    if array.size > _COPIED_CELLS and array.dtype == np.dtype(float) and array.flags.forc:
        return NumericTable(array, None, None, None, True)
    return NumericTable(np.array(array, dtype=float, order="F"), None, None, None)


def _as_array(argument: str, value: Any) -> Array:
    if value is None or isinstance(value, str) or sparse.issparse(value):
        hint = "for a formula, use from_formula" if isinstance(value, str) else "it must be dense"
        raise TypeError(f"{argument} must be an array or a pandas object ({hint}); got {value!r}.")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} differ in length.") from error


def _check_width(argument: str, width: int) -> None:
    if not 0 < width <= MOST_COLUMNS:
        raise ValueError(f"{argument} must have from 1 to {MOST_COLUMNS:,} columns; got {width:,}.")


def _positional(argument: str, width: int) -> list[Any]:
    return [f"{argument}[:, {j}]" for j in range(width)]


def _stack(frame: pd.DataFrame, names: list[Any]) -> Array:
    x = np.empty(frame.shape, order="F")
    remedy = "Leave it out, or code it as dummies; a formula does that for you."
    for j, (_, values) in enumerate(frame.items()):
        x[:, j] = columns.numbers(names[j], values, remedy)
    return x


def read_response(value: Any, argument: str = "endog") -> tuple[Array, str, pd.Index | None]:
    value = columns.to_pandas(value)
    if not isinstance(value, pd.Series | pd.DataFrame):
        value = _as_array(argument, value)
    if value.ndim == 2 and value.shape[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
    if value.ndim != 1:
        found = f"the columns {quoted(value.columns)}" if isinstance(value, pd.DataFrame) else f"shape {value.shape}"
        raise ValueError(f"{argument} must be a single column; got {found}. Fit one response at a time.")
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.astype(float), "y", None
    name = getattr(value, "name", None)
    y = columns.numbers(argument if name is None else name, pd.Series(value), "The response must be a number.")
    return y.copy(), "y" if name is None else str(name), getattr(value, "index", None)


def frequencies(weights: RowWeights) -> Array | None:
    return weights.get("freq_weights", weights.get("sampling_weights"))


def make_block(x: Array, y: Array, weights: RowWeights) -> Block:
    root = np.sqrt(weights["var_weights"]) if "var_weights" in weights else None
    return Block(x, y, freq=frequencies(weights), root=root, lev=weights.get("leverage"))


def read_weights(source: per_row.RowSource, given: dict[str, Any], needed: Array | None) -> RowWeights:
    if not given:
        return {}
    index = source.index if source.index is None or needed is None else source.index[needed]
    return {name: per_row.weights(name, source.align(name, value, needed), index) for name, value in given.items()}


def complete_rows(
    data: Iterable[tuple[Any, Array]], weights: RowWeights, index: pd.Index | None, missing: str
) -> Array:
    """The mask of rows with no NaN in the named columns or the weights; under missing="raise", NaN is an error.

    So is an infinity in a column. The weights have been checked for those already.
    """
    named = list(data)
    keep = np.ones(len(named[0][1]), dtype=bool)
    for j, (name, values) in enumerate([*named, *weights.items()]):
        if not np.isfinite(values).all():
            if j < len(named):
                columns.refuse_infinite(name, values, index)
            if missing == "raise" and np.isnan(values).any():
                raise columns.missing_error(name, np.isnan(values), index)
            keep &= ~np.isnan(values)
    return keep


def rows_with_values(x: Array, names: Iterable[Any], index: pd.Index | None) -> Array:
    """The mask of rows that are not all NaN. An infinity is an error."""
    for name, values in zip(names, x.T, strict=True) if np.isinf(x).any() else []:
        columns.refuse_infinite(name, values, index)
    return np.asarray(~np.isnan(x).all(axis=1))


def table(data: Any, missing: str) -> MemoryDataset:
    """Rows without a response, however few. Under missing="keep" they may have gaps."""
    if missing != "keep":
        return from_arrays(..., data, {}, missing, "data", any_width=True)
    columns.check_separator(data := columns.to_pandas(data))
    x, names, index, frame, _ = read_matrix("data", data)
    labels = names or _positional("data", x.shape[1])
    keep = rows_with_values(x, labels, index)
    x, gaps = np.asfortranarray(x[keep]), np.isnan(x[keep])
    check_count(len(x), 0, int((~keep).sum()))
    if gaps.all(axis=0).any():
        raise ValueError(
            f"{quoted([labels[j] for j in np.flatnonzero(gaps.all(axis=0))])} is all missing. Leave it out."
        )
    profile = profile_of(Block.of_points(np.where(gaps, np.nanmax(x, axis=0), x)))
    layout = replace(lay_out(profile, names, "", index is not None, len(x), int((~keep).sum())), n_gaps=int(gaps.sum()))
    source = per_row.RowSource(len(keep), index, None)
    return MemoryDataset(layout, None, Block.of_points(x), source, None if keep.all() else np.flatnonzero(keep))


def check_weighted_count(profile: Profile, n_rows: int, width: int, weights: Collection[str]) -> None:
    """Blame the `weights` if there would be enough of the `n_rows` without them."""
    if n_rows <= width or not 0 < profile.nobs <= width:
        return
    if "freq_weights" in weights:
        raise ValueError(
            f"Too few rows: freq_weights count repeated rows, and add up to n = {profile.nobs:g} for the m = {width} "
            "columns (n > m is needed). If only their proportions are meant, give them as sampling_weights."
        )
    raise ValueError(
        f"Too few rows: zeros in {' and '.join(weights)} leave n = {profile.nobs:g} of the {n_rows:,} rows, for the "
        f"m = {width} columns (n > m is needed)."
    )


def check_count(nobs: float, width: int, n_missing: int, cause: str = "") -> None:
    dropped = f" after dropping {n_missing:,} with missing values{cause}" if n_missing else ""
    if not nobs:
        why = "" if n_missing else ": the data, the subset or weights of zero leave none"
        raise ValueError(f"No rows left to fit{dropped}{why}.")
    if nobs <= width:
        raise ValueError(
            f"Too few rows: n = {nobs:g}{dropped}, but there must be more rows than the m = {width} columns (n > m). "
            "Use fewer columns; an identifier among the predictors gives one for every row."
        )


def profile_of(block: Block) -> Profile:
    with np.errstate(all="ignore"):
        return MemoryRows(active(block)).sum(Profile.of)


def indexes_disagree(response: str, argument: str) -> ValueError:
    return ValueError(
        f"The indexes of {response} and {argument} disagree, so their rows may not correspond. Align them, as "
        f"with {response}.loc[{argument}.index], or pass arrays to match by position."
    )


def from_arrays(
    endog: Any,
    exog: Any,
    given: dict[str, Any],
    missing: str,
    argument: str = "exog",
    response: str = "endog",
    absorb: Any = None,
    when: tuple[Any, Any] = (None, None),
    any_width: bool = False,
) -> MemoryDataset:
    """`endog` is ... for data that has no response. `when` holds the arguments unit and time."""
    columns.check_separator(exog := columns.to_pandas(exog))
    x, names, index, frame, borrowed = read_matrix(argument, exog)
    y, y_name, y_index = (np.broadcast_to(0.0, len(x)), "", None) if endog is ... else read_response(endog, response)
    if len(y) != len(x):
        raise ValueError(f"{response} has {len(y):,} rows but {argument} has {len(x):,}; their lengths must agree.")
    if index is not None and y_index is not None and not index.equals(y_index):
        raise indexes_disagree(response, argument)
    source = per_row.RowSource(
        len(x), y_index if index is None else index, None if frame is None else columns.frozen(frame)
    )
    weights = read_weights(source, given, None)
    labels = {} if absorb is None else absorbed.read_labels(absorb, source)
    block, profile = make_block(x.copy(order="K") if borrowed and weights else x, y, weights), None
    keep, effects, timeline = None, None, read_timeline(source, *when)
    if not (weights or labels or timeline):
        profile = profile_of(block)
    if profile is None or not (np.isfinite(profile.checksum).all() and np.isfinite(y).all()):
        named = [
            (response if y_name == "y" else y_name, y),
            *zip(names or _positional(argument, x.shape[1]), x.T, strict=True),
        ]
        named += [(name, np.where(gaps, np.nan, 0)) for name, gaps in absorbed.gaps(labels).items()]
        if timeline:
            timeline.refuse_repeats(None)
            named += [(name, np.where(gaps, np.nan, 0)) for name, gaps in timeline.gaps.items()]
        keep = complete_rows(named, weights, source.index, missing)
        absorbed.check(labels, keep, in_formula=False)
        effects = absorbed.absorption(labels, keep, weights) if labels else None
        keep = effects.keep if effects else keep
        block = (block if keep.all() else block.take(keep))._replace(effects=effects.codes if effects else None)
        profile = profile_of(block)
    positions = None if keep is None or keep.all() else np.flatnonzero(keep)
    profile, unit = profile.settled(weights)
    block, n_missing = block.rescaled(unit), len(x) - len(block.x) - (effects.n_alone if effects else 0)
    check_weighted_count(profile, len(block.x), x.shape[1], weights)
    check_count(profile.nobs, 0 if any_width else x.shape[1], n_missing)
    layout = lay_out(profile, names, y_name, source.index is not None, len(block.x), n_missing)
    layout = replace(layout, absorbed=effects.factors, n_alone=effects.n_alone) if effects else layout
    layout = replace(layout, timed=bool(timeline), disorder=None if timeline else disorder(source.index, bool(labels)))
    loan = Loan(x, profile.checksum) if block.x is x and borrowed else None
    return MemoryDataset(
        layout, None, block, source, positions, loan, timeline.of_rows(positions) if timeline else None
    )
