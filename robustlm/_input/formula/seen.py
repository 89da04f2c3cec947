"""What some rows show of a factor of a formula. Several of these merge into what all the rows show."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._support import quoted
from .. import columns
from ..layout import MOST_COLUMNS, few_values
from .values import Categorical, Numeric, Value


def _contains(order: pd.Index, other: pd.Index) -> bool:
    rest = iter(order)
    return all(level in rest for level in other)


@dataclass(frozen=True)
class Seen:
    value: Value  # without its rows; a factor keeps the levels that occur
    orders: list[pd.Index]  # of all a categorical column's levels, whether they occur or not; files may differ
    distinct: frozenset[Any]  # up to three values
    word: str | None = None  # where text does not read as a number

    @classmethod
    def of(cls, value: Value, keep: Array, index: pd.Index) -> "Seen":
        if isinstance(value, Numeric):
            distinct = (
                few_values(value.values[slice(None) if keep.all() else keep, 0])
                if value.names is None
                else frozenset(range(3))
            )
            return cls(replace(value, values=value.values[:0].copy()), [], distinct)
        occurs = np.bincount(value.codes[keep], minlength=len(value.levels)) > 0
        empty = replace(value, codes=value.codes[:0].copy(), levels=value.levels[occurs])
        word = None if value.declared else columns.first_word(value.levels, np.where(keep, value.codes, -1), index)
        return cls(empty, [value.levels] * value.fixed_order, frozenset(), word)

    @staticmethod
    def merge(parts: Sequence["Seen"]) -> "Seen":
        # Rows that are all missing cannot tell text from numbers.
        factors = [part.value for part in parts if isinstance(part.value, Categorical) and len(part.value.levels)]
        distinct = frozenset(itertools.islice(frozenset().union(*(part.distinct for part in parts)), 3))
        if not factors:
            return replace(max(parts, key=lambda part: len(part.distinct)), distinct=distinct)
        # Past the limit the count only has to stay past it, so that an identifier is never gathered.
        levels = factors[0].levels.append([factor.levels for factor in factors[1:]]).unique()[: 100 * MOST_COLUMNS]
        orders: list[pd.Index] = []
        for order in sorted((order for part in parts for order in part.orders), key=len, reverse=True):
            if len(levels) <= MOST_COLUMNS and not any(_contains(kept, order) for kept in orders):
                orders.append(order)
        value = replace(factors[0], levels=levels, ordered=any(factor.ordered for factor in factors))
        return Seen(value, orders, distinct, next(filter(None, (part.word for part in parts)), None))

    @property
    def width(self) -> int:
        return len(self.value.levels) if isinstance(self.value, Categorical) else self.value.values.shape[1]

    def levels(self, text: str) -> pd.Index:
        assert isinstance(self.value, Categorical)
        present = set(self.value.levels)
        if len(self.orders) == 1 and present <= set(self.orders[0]):
            return self.orders[0][[level in present for level in self.orders[0]]]
        if self.value.ordered:
            raise ValueError(
                f"{text!r} is ordered, but its partitions disagree on the order, and none has all the categories: "
                f"{'; '.join(quoted(order) for order in self.orders[:3])}. Give them one order with "
                ".cat.set_categories([...], ordered=True)."
            )
        return pd.Categorical(np.asarray(self.value.levels, dtype=object)).categories
