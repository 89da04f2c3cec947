"""Reading a model's data from a frame through a formula. Dask's partitions take the same steps."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Block
from .._support import warn
from . import columns
from .absorbed import Absorption, absorption, check
from .arrays import RowWeights, check_count, check_weighted_count, frequencies, make_block, profile_of, read_weights
from .dataset import MemoryDataset
from .formula.calls import Unlagged
from .formula.design import Design, build, check_values
from .formula.expressions import Expression, Stateful
from .formula.parsing import Evaluation, Formula, parse
from .formula.seen import Seen
from .formula.transforms import Learner, State
from .formula.values import Numeric
from .layout import Layout, Profile, few_values, lay_out
from .per_row import RowSource
from .timeline import Timeline, disorder, read_timeline


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    data = columns.to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError(f"The indexes of the Series in {argument} disagree. Align them, or pass arrays.")
        return pd.DataFrame(dict(data), index=[0] if all(map(pd.api.types.is_scalar, data.values())) else None)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(f"{argument} must be a DataFrame or a dict of columns; got {type(data).__name__}.")


def evaluate(
    formula: Formula, frame: pd.DataFrame, weights: RowWeights, missing: str, stateful: Stateful
) -> tuple[Evaluation, Array]:
    """The values of the formula's factors, and the mask of complete rows."""
    return _complete(formula, formula.evaluator.evaluate(frame, stateful), weights, missing)


def _complete(formula: Formula, evaluation: Evaluation, weights: RowWeights, missing: str) -> tuple[Evaluation, Array]:
    formula.response_values(evaluation)
    for name, values in weights.items():  # a column may be called "leverage" too
        evaluation.missing[name] = np.isnan(values) | evaluation.missing.get(name, False)
        evaluation.invalid.update({text: part & (values != 0) for text, part in evaluation.invalid.items()})
    keep = ~evaluation.incomplete()
    if missing == "raise" and not keep.all():
        name, mask = next(item for item in evaluation.missing.items() if item[1].any())
        raise columns.missing_error(name, mask, evaluation.frame.index)
    return evaluation, keep


@dataclass(frozen=True)
class Survey:
    """What some rows show, before there is a design."""

    n_rows: int
    n_missing: int
    gaps: Counter[str]  # missing values, by column or expression
    invalid: Counter[str]  # rows lost to an expression that made NaN out of numbers
    seen: dict[str, Seen]
    variables: dict[str, frozenset[Any]]  # the few values of the columns that expressions read

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, evaluation: Evaluation, keep: Array) -> "Survey":
        check_values(evaluation, keep, frame.index)

        def values(name: str) -> frozenset[Any]:
            found = columns.kind(frame[name])
            if found in ("text", "category"):
                return frozenset(["a", "factor"])
            return few_values((columns.floats(frame[name]) if found == "number" else frame[name].to_numpy())[keep])

        evaluator = formula.evaluator.only(formula.predictors)
        read = {name for part in evaluator.expressions.values() if not part.lookup for name in part.variables}
        return cls(
            int(keep.sum()),
            int((~keep).sum()),
            Counter({name: int(mask.sum()) for name, mask in evaluation.missing.items()}),
            +Counter(evaluation.lost_to_invalid()),
            {text: Seen.of(evaluation.values[text], keep, frame.index) for text in formula.predictors},
            {name: values(name) for name in evaluator.columns if name in read},
        )

    @classmethod
    def merge(cls, parts: Sequence["Survey"]) -> "Survey":
        def union(name: str) -> frozenset[Any]:
            return frozenset(list(frozenset().union(*(part.variables[name] for part in parts)))[:3])

        return cls(
            sum(part.n_rows for part in parts),
            sum(part.n_missing for part in parts),
            sum((part.gaps for part in parts), Counter()),
            sum((part.invalid for part in parts), Counter()),
            {text: Seen.merge([part.seen[text] for part in parts]) for text in parts[0].seen},
            {name: union(name) for name in parts[0].variables},
        )

    def check_count(self, nobs: float, width: int) -> None:
        worst = self.gaps.most_common(1)
        check_count(nobs, width, self.n_missing, f" ({worst[0][0]!r} lacks {worst[0][1]:,})" if worst else "")

    def design(self, formula: Formula, states: dict[str, State], not_row_wise: list[str], repeated: bool) -> Design:
        self.check_count(self.n_rows, 0)
        for text, count in self.invalid.items():
            warn(
                f"{text!r} is undefined (NaN) for {count:,} row(s) whose inputs are present, as the log of "
                "a negative number is. They are dropped as missing."
            )
        return build(formula, self.seen, states, not_row_wise, np.inf if repeated else self.n_rows)

    def layout(self, formula: Formula, design: Design, profile: Profile, weights: Collection[str]) -> Layout:
        check_weighted_count(profile, self.n_rows, len(design.names), weights)
        self.check_count(profile.nobs, len(design.names))

        def discrete(text: str) -> bool:
            read = [self.variables.get(name, ()) for name in formula.evaluator.expressions[text].variables]
            return text in design.levels or any(len(values) == 2 for values in (self.seen[text].distinct, *read))

        def columns_where(test: Any) -> frozenset[int]:
            terms = [term for term in design.terms if any(map(test, term.factors))]
            return frozenset(j for term in terms for j in range(term.start, term.stop))

        layout = lay_out(
            profile,
            list(design.names),
            formula.response,
            True,
            self.n_rows,
            self.n_missing,
            columns_where(discrete),
            columns_where(design.levels.__contains__),
            [factor for factor, _ in design.level_sets()],
        )
        if design.outside:
            return layout
        shown = [j for variable in design.variables if (j := design.column_of(variable.text)) is not None]
        return replace(layout, variables=sorted(j for j in shown if len(profile.values[j]) > 2))


def _variable(formula: Formula, variable: Expression, evaluation: Evaluation) -> Array:
    """Zeros if it is not a number for each row, as `x.std()` in ``I(x * x.std())`` is not."""
    evaluator = replace(formula.evaluator, expressions={variable.text: variable})
    (frame, rows), zeros = evaluation.taken_from or (evaluation.frame, slice(None)), np.zeros(len(evaluation.frame))
    try:
        value = evaluator.evaluate(frame, Learner({}, frame.index)).values[variable.text]
    except (ValueError, TypeError):
        return zeros
    return np.nan_to_num(value.values[rows, 0], posinf=0, neginf=0) if isinstance(value, Numeric) else zeros


def fill(
    formula: Formula, design: Design, evaluation: Evaluation, keep: Array, weights: RowWeights, index: pd.Index
) -> Block:
    rows = slice(None) if keep.all() else keep
    x, codes = design.fill(evaluation, rows, index)
    cells = [
        np.ravel_multi_index([codes[text] for text in texts], [len(design.levels[text]) for text in texts])
        for _, texts in design.level_sets()
    ]
    y = formula.response_values(evaluation)[rows].copy()
    block = make_block(x, y, {name: values[rows] for name, values in weights.items()})
    hidden = [_variable(formula, variable, evaluation)[rows] for variable in design.hidden_variables]
    return block._replace(
        levels=np.array(cells, dtype=np.int32).T if cells else None, variables=np.array(hidden).T if hidden else None
    )


def _with_order(layout: Layout, formula: Formula, timeline: Timeline | None, index: pd.Index) -> Layout:
    evaluator = formula.evaluator
    shifted = [text for text in evaluator.shifted if "groupby" not in evaluator.expressions[text].methods]
    if timeline is None:
        sign = disorder(index, bool(layout.absorbed))
        return replace(layout, disorder=sign, by_position=list(dict.fromkeys(evaluator.lagged + shifted)))
    unsorted = "they are not in that order" if (np.diff(timeline.ticks) < 0).any() else None
    sign = "they belong to several units" if timeline.clock.unit else unsorted
    return replace(layout, timed=True, disorder=sign, by_position=shifted)


def from_formula(
    text: Any,
    data: Any,
    subset: Any,
    given: dict[str, Any],
    missing: str,
    caller: Mapping[str, Any],
    when: tuple[Any, Any],
) -> MemoryDataset:
    """`when` holds the arguments unit and time."""
    data = as_frame(data)
    formula = parse(text, data, caller, len(data))
    source = RowSource(len(data), data.index, columns.frozen(data))
    chosen, timeline = None if subset is None else source.subset(subset), read_timeline(source, *when)
    weights = read_weights(source, given, chosen)
    # A lag reaches into rows that the subset leaves out, so the subset is then taken afterwards.
    early, late = (None, chosen) if formula.evaluator.lagged or formula.evaluator.shifted else (chosen, None)
    if timeline:
        timeline.refuse_repeats(early)
    used = {
        name: source.align(name, formula.per_row.get(name, name), early).array for name in formula.evaluator.columns
    }
    read = pd.DataFrame(used, copy=False, index=pd.RangeIndex(len(data) if early is None else len(early)))
    read.index = data.index if early is None else data.index[early]
    tables = {name: value for name, value in formula.per_row.items() if name not in used}
    scope = {name: value if early is None else value.take(early, 0) for name, value in tables.items()}
    formula = formula.for_frame(scope, len(read), timeline.earlier if timeline else None)
    frame = read if late is None else read.iloc[late]

    def spread(values: Array | None) -> Array | None:
        """Over the rows that are read."""
        if late is None or values is None:
            return values
        everywhere = np.zeros(len(read), values.dtype)
        everywhere[late] = values
        return everywhere

    first = None if late is None else spread(np.ones(len(late), dtype=bool))
    learner = Learner({}, read.index, first, spread(frequencies(weights)), "sampling_weights" in weights)

    def rows_of_fit(learner: Learner) -> tuple[Evaluation, Array, Absorption | None]:
        evaluation = formula.evaluator.evaluate(read, learner)
        evaluation = evaluation if late is None else evaluation.take(late)
        for name, gaps in timeline.gaps.items() if timeline else []:
            evaluation.missing[name] = (gaps if chosen is None else gaps[chosen]) | evaluation.missing.get(name, False)
        evaluation, keep = _complete(formula, evaluation, weights, missing)
        effects = absorption(evaluation.labels(formula.absorbed), keep, weights) if formula.absorbed else None
        return evaluation, effects.keep if effects else keep, effects

    evaluation, keep, effects = rows_of_fit(learner)
    n_alone, lost = effects.n_alone if effects else 0, evaluation.incomplete()
    check(formula.labels(evaluation), ~lost, in_formula=True)
    fitted = np.logical_and.reduce([keep, *(values != 0 for values in weights.values())])
    if learner.used and fitted.any() and not fitted.all():  # now that we know the rows of the fit, learn from them
        learner = Learner({}, read.index, spread(fitted), learner.freq, learner.sampled)
        evaluation, keep, effects = rows_of_fit(learner)
        # A row that was alone may now lie beyond the ends of a spline, which is no news.
        evaluation.invalid.update({text: part & (lost | fitted) for text, part in evaluation.invalid.items()})

    def replay(index: pd.Index) -> Stateful:
        return Learner(dict(learner.states), index)

    survey = Survey.of(formula, frame, evaluation, keep)
    survey = replace(survey, n_missing=survey.n_missing - n_alone)
    trial = frame.iloc[np.flatnonzero(fitted)[:: max(len(frame) // 256, 1)]]
    right = formula.right
    if timeline:  # new rows bring their own times, so a lag is no reason to warn; on trial it is the row itself
        right = replace(right, calls=Unlagged())
    design = survey.design(
        formula, learner.states, [] if tables else right.not_row_wise(trial, replay), "freq_weights" in weights
    )
    design = replace(design, clock=timeline.clock if timeline else None)
    block = fill(formula, design, evaluation, keep, weights, frame.index)
    positions = chosen if keep.all() else np.flatnonzero(keep) if chosen is None else chosen[keep]
    source.check_subset(subset, positions)
    profile, unit = profile_of(block).settled(weights)
    if not np.isfinite(profile.checksum).all():  # a product of finite factors can overflow
        for name, values in zip(design.names, block.x.T, strict=True):
            columns.refuse_infinite(name, values, frame.index[keep])
    layout = survey.layout(formula, design, profile, weights)
    if effects:
        layout, block = (
            replace(layout, absorbed=effects.factors, n_alone=n_alone),
            block._replace(effects=effects.codes),
        )
    layout, times = (
        _with_order(layout, formula, timeline, data.index),
        timeline.of_rows(positions) if timeline else None,
    )
    return MemoryDataset(layout, design, block.rescaled(unit), source, positions, None, times)
