"""Fitting many sets of rows: the plain ones in stacks, and the others one by one."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Block, MemoryRows
from .._estimation.design_types import design_type_of
from .._inference.covariance.correlated_errors import serial_correlation, serial_warning, suggested_lags
from .._inference.diagnostics.fit_statistics import fit_statistics
from .._inference.whole_fit import Job, run
from .._input.dataset import Dataset, MemoryDataset, active
from .._input.labels import parts_of
from .._input.layout import Layout
from .._support import FitWarning, Monitor, quoted
from .._support.fit_warnings import merged
from . import stacked
from .sets import RowSets, check_keys, grouped, groups, part_of, unlabelled, ways_of, windows
from .table import FitTable, ManyFits

_STACK_CELLS = 2**16  # which fit the cache
_PADDING = 1.25  # the longest set of a stack, over its shortest
_CANDIDATES, _MOST_SEARCHES = 4, 16  # MM's search takes so many times the cells; more sets at once gain nothing


def refuse_unsupported(data: Dataset, job: Job) -> None:
    if not design_type_of(data.layout).supports_many_fits:
        raise ValueError("Many fits cannot absorb effects. Write the factor as C(...), or fit each group on its own.")
    if job.request.groups is not None:
        raise ValueError(
            f"Many fits cannot take cov_type={job.request.name!r}, which needs clusters. Use 'HC3' or 'HAC'."
        )
    if data.layout.lazy and job.request.name == "HAC":
        raise ValueError("cov_type='HAC' cannot go with fit_groups on Dask, whose shuffle loses the order of the rows.")


def _stacks(sizes: Array, chosen: Array, width: int, searched: bool) -> Iterator[Array]:
    """The `chosen` sets, with those of about one size together; or of just one size, if they are to be `searched`."""
    chosen = chosen[sizes[chosen].argsort(kind="stable")]
    ordered, start = sizes[chosen], 0
    while start < len(chosen):
        size = ordered[start]
        longest, count = _PADDING * size + 1, _STACK_CELLS // (width * size) + 1
        if searched:
            longest, count = size, min(count // _CANDIDATES + 1, _MOST_SEARCHES)
        stop = min(ordered.searchsorted(longest, side="right"), start + count)
        yield chosen[start:stop]
        start = stop


def _absent_levels(layout: Layout, block: Block) -> str:
    """Describe the levels of the first factor that has some with no row in `block`; empty if no factor has."""
    for factor in layout.factors:
        if len(absent := np.flatnonzero(np.bincount(factor.codes(block), minlength=len(factor.labels)) == 0)):
            return f"{quoted([factor.labels[j] for j in absent], 3)} of {factor.name!r}"
    return ""


def sparse_window(window: int) -> FitWarning:
    """Return the warning for a window that is under half full."""
    return FitWarning(
        "many_dropped",
        f"The window of {window:,} is under half full, as after a late listing or a long gap. Its estimates rest on "
        "few rows, and describe only a part of its span. Pass min_nobs, the fewest rows that you want fitted.",
    )


def _fit_sets(data: MemoryDataset, job: Job, sets: RowSets, wanted: Array, monitor: Monitor) -> tuple[FitTable, Array]:
    """The table; and for groups, the residuals and the weights. Sets that are not `wanted` are not fitted."""
    block, layout, sizes = data.checked(), data.layout, sets.stops - sets.starts
    width = len(layout.names)
    table, per_row = FitTable.empty(sets.keys, width), np.full((2, len(block.x) * (sets.window is None)), np.nan)
    counted = layout.counted(block).weigh(1.0 * (block.weigh(block.ones) > 0))
    table.nobs[:] = sets.totals(counted)
    left = wanted & (table.nobs > width)
    for i in np.flatnonzero(wanted & ~left & (table.nobs > 1)).tolist() if layout.factors else []:
        own = active(block.take(sets.rows(i)))  # the column of an absent level needs no row
        left[i] = bool(_absent_levels(layout, own)) and table.nobs[i] > design_type_of(layout).rank(MemoryRows(own))
    if not left.all():
        message = "There are too few rows, so its values are NaN. Use fewer predictors, or larger groups or windows."
        table.flag(np.flatnonzero(~left), [FitWarning("not_fitted", message)])
    total = int(left.sum())

    def advance() -> None:
        monitor.stage = f"{total - int(left.sum()):,} of {total:,} fits"
        monitor.count_pass()

    stackable = np.flatnonzero(left & (sizes > width) & (sizes <= stacked.longest(layout, block, job)))
    for some in _stacks(sizes, stackable, width, job.choices.estimator.starts_from_s):
        places = np.arange(sizes[some].max())
        present = places < sizes[some, None]
        rows = sets.order[sets.starts[some, None] + places * present]
        found = stacked.fit(stacked.Stack.of(block, layout, rows, present), layout, job)
        if data.times is not None and job.request.default:
            rho = serial_correlation(found.resid * found.weights, data.times[rows], present)
            if layout.constant is None:  # the flag then depends on the HAC covariance, which a stack lacks
                found.plain[rho > 0] = False
            elif len(serial := np.flatnonzero(found.plain & (rho > 0))):
                lags = suggested_lags(rho[serial[0]], data.times[sets.rows(some[serial[0]]), 1])
                table.flag(some[serial], [serial_warning(lags)])
        at, present = some[found.plain], present & found.plain[:, None]
        for name in ("params", "bse", "scale", "rsquared"):
            getattr(table, name)[at] = getattr(found, name)[found.plain]
        table.df[at], table.converged[at], left[at] = sizes[at] - width, True, False
        if sets.window is None:
            per_row[:, rows[present]] = found.resid[present], found.weights[present]
        advance()
    for i in np.flatnonzero(left).tolist():
        try:
            fitted, inference = run(part := part_of(data, sets.rows(i)), job, Monitor())
        except ValueError as error:  # one bad set stops nothing
            table.flag(i, [FitWarning("not_fitted", str(error))])
        else:
            fitted_model, estimates = fitted.fitted_model, inference.estimates
            table.params[i], table.bse[i], table.scale[i], table.df[i] = (
                estimates.params,
                estimates.bse,
                fitted_model.scale,
                inference.df,
            )
            table.rsquared[i], table.converged[i] = fit_statistics(part, fitted, estimates).rsquared, fitted.converged
            fit_warnings, aliased = fitted.fit_warnings + inference.fit_warnings, estimates.aliased.any(axis=1)
            if aliased.any() and (absent := _absent_levels(layout, active(part.block))):
                table.params[i, aliased] = np.nan
                message = (
                    f"The fit has no row at {absent}, so it cannot estimate the coefficients of "
                    f"{quoted(layout.pick(np.flatnonzero(aliased)))}, which are NaN. The others are unaffected. To "
                    "estimate them all, merge rare levels."
                )
                fit_warnings = [
                    own._replace(message=message) if own.flag == "rank_deficient" else own for own in fit_warnings
                ]
            table.flag(i, fit_warnings)
            if sets.window is None:
                per_row[:, sets.rows(i)] = fitted_model.resid(part.block), fitted_model.weights(part.block)
        left[i] = False
        advance()
    return table, per_row


def _of_all_rows(layout: Layout) -> list[FitWarning]:
    return layout.many_dropped() + layout.row_order(quoted(layout.by_position))


def _no_groups() -> ValueError:
    return ValueError("by: no row of the fit has a label.")


def fit_groups(data: Dataset, job: Job, by: Any, progress: bool | None) -> ManyFits:
    with Monitor(progress=progress) as monitor:
        if data.layout.lazy:
            table = _on_workers(data, job, by)
            return ManyFits(table, _of_all_rows(data.layout) + table.fit_warnings(), None)
        data.rows(monitor.count_pass)  # which says so if they are gone
        assert isinstance(data, MemoryDataset)
        if not len((sets := groups(data, by)).order):
            raise _no_groups()
        table, (resid, weights) = _fit_sets(data, job, sets, np.ones(len(sets.keys), dtype=bool), monitor)
    return ManyFits(table, _of_all_rows(data.layout) + table.fit_warnings(), None, sets, resid, weights)


def fit_rolling(data: Dataset, job: Job, window: int, min_nobs: int | None, progress: bool | None) -> ManyFits:
    layout = data.layout
    if layout.lazy:
        raise ValueError("fit_rolling is not available on Dask. Call compute() on the columns that the model needs.")
    # A window need not hold every level of a factor.
    width = len(layout.continuous) + (layout.constant is not None) if layout.factors else len(layout.names)
    if not (width < window >= (min_nobs or 0)):
        raise ValueError(f"window must exceed the {width} columns, and be at least min_nobs; got {window}.")
    with Monitor(progress=progress) as monitor:
        data.rows(monitor.count_pass)
        assert isinstance(data, MemoryDataset)
        sets, early, room = windows(data, window)
        wanted = ~early if min_nobs is None else sets.stops - sets.starts >= min_nobs
        if not wanted.any():
            raise ValueError(f"No window of {window:,} has rows enough. Shorten it, or give a lower min_nobs.")
        table = _fit_sets(data, job, sets, wanted, monitor)[0]
    filled = sets.totals(1.0 * (data.block.weigh(data.block.ones) > 0))
    table.add_flag((2 * filled < room) & ~table.flagged("not_fitted"), sparse_window(window))
    # With min_nobs the user has said how full a window must be, so neither side of that limit warns.
    expected = {"not_fitted": early | ~wanted, "many_dropped": np.full(len(early), min_nobs is not None)}
    doubts = _of_all_rows(layout) + ([] if layout.timed else layout.row_order("fit_rolling"))
    return ManyFits(table, merged(doubts + table.fit_warnings(expected)), window, sets, times=data.times)


def _of_partition(
    partition: pd.DataFrame, reader: Any, names: dict[str, Any], layout: Layout, job: Job
) -> FitTable | None:
    block, keep = reader(partition)
    if not len(keep) or not len((sets := grouped([partition[c].rename(n) for c, n in names.items()], keep)).keys):
        return None
    data = MemoryDataset(layout, None, block, unlabelled(len(block.x)), None)
    with Monitor() as monitor:
        return _fit_sets(data, job, sets, np.ones(len(sets.keys), dtype=bool), monitor)[0]


def _on_workers(data: Any, job: Job, by: Any) -> FitTable:
    """Each group's rows are brought into one partition."""
    from .._input.dask.joining import OURS
    from .._input.dask.rows import sum_partitions

    joined, names, meta = data.joined, {}, data.joined.frame._meta
    parts = [
        part
        for way in (ways_of(by) if isinstance(by, list | tuple) else [by])
        for part in parts_of(way, meta, meta.index)
    ]
    for j, (part, _) in enumerate(parts):
        joined = joined.with_value(f"groups {j}", part)
        names[f"{OURS}groups {j}"] = part if isinstance(part, str) else getattr(part, "name", None)
    shuffled = joined.select(data.reader.needed).shuffle(on=list(names))
    table: FitTable | None = sum_partitions(
        shuffled, partial(_of_partition, reader=data.reader, names=names, layout=data.layout, job=job)
    )
    if table is None or not table.nobs.any():
        raise _no_groups()
    for j, (part, meant) in enumerate(parts):
        if not meant:
            keys = pd.Series(table.keys.get_level_values(j)[table.nobs > 0])
            check_keys(keys, keys.unique(), isinstance(part, str))
    return table
