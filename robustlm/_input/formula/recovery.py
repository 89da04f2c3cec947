"""A formula's variables as far as its design shows them, for when the data's frame is gone or is no guide."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._core import Array, Block
from ..._support import quoted
from .design import Design
from .parsing import Evaluation
from .transforms import Learner
from .values import Categorical, Numeric, Value
from .variables import variables_behind


def key_of(text: str) -> str:
    """``g`` for ``C(g, Sum)``."""
    return found[1] if (found := re.fullmatch(r"[Ci]\((\w+)(,.*)?\)", text)) else text


class Recovered:
    """`table` has a column for each variable that the design shows, and for each term that hides its own."""

    def __init__(self, design: Design, block: Block) -> None:
        self._design, self._x, evaluator = design, block.x, design.evaluator
        self._widths = self._numeric_widths()
        found: dict[str, object] = {}
        for factor, texts in design.level_sets():
            cells = np.unravel_index(factor.codes(block), [len(design.levels[text]) for text in texts])
            for text, codes in zip(texts, cells, strict=True):
                found[key_of(text)] = pd.Categorical.from_codes(
                    codes, pd.Index(design.levels[text], tupleize_cols=False)
                )
        self.factors = set(found)
        numeric = [(evaluator.expressions[text], width) for text, width in self._widths.items()]
        hidden = [
            own.text for own in variables_behind(numeric, evaluator.columns) if design.column_of(own.text) is None
        ]
        if block.variables is not None and len(hidden) == block.variables.shape[1]:
            found.update(zip(hidden, block.variables.T, strict=True))
        found.update({text: block.x[:, j] for text in self._widths if (j := design.column_of(text)) is not None})
        self._ordered = {*evaluator.lagged, *evaluator.shifted}
        self._derived = [
            text
            for text in (*self._widths, *design.levels)
            if text not in (*self._ordered, *design.not_row_wise, *evaluator.columns) and key_of(text) == text
            if self._reads(text) and self._reads(text) <= set(found)
        ]
        self.table = pd.DataFrame({key: values for key, values in found.items() if key not in self._derived})

    def _numeric_widths(self) -> dict[str, int]:
        design, widths = self._design, dict[str, int]()
        for term in design.terms:
            for _, parts in term.products:
                for part in (part for part in parts if part.text not in design.levels):
                    own = term.stop - term.start if len(term.factors) == 1 else 1
                    widths[part.text] = max(widths.get(part.text, 1), own if part.coding is None else len(part.coding))
        return widths

    def _reads(self, text: str) -> set[str]:
        evaluator = self._design.evaluator
        return set(evaluator.expressions[text].variables) & set(evaluator.columns)

    def _unknown(self, text: str) -> bool:
        return text not in self._derived and key_of(text) not in self.table

    def check(self, names: Sequence[Hashable]) -> None:
        """That the design can follow a change in these. A lag of one is a variable of its own."""
        for name in names:
            if name not in self.table and name not in self._design.evaluator.columns:
                continue
            for term in self._design.terms:
                moved = [text for text in term.factors if name in (text, *self._reads(text))]
                hiding = [
                    text for text in moved if text not in (*self._derived, *self._ordered) and key_of(text) != name
                ]
                if name not in self.table or hiding or (moved and any(map(self._unknown, term.factors))):
                    others = [key for key in self.table if key != name]
                    raise ValueError(
                        f"plot_fit cannot follow {name!r} through the formula: a saved result lacks the data's frame, "
                        f"and a lag needs other rows. Choose among {quoted(others)}."
                    )

    def rows(self, new: pd.DataFrame) -> Array:
        """The design for new values of `table`. A term that cannot be made anew is as in a middling row."""
        design, count = self._design, len(new)
        inputs = new.astype(dict.fromkeys(self.factors & set(new), object)).infer_objects()
        derived = design.evaluator.only(self._derived).evaluate(inputs, Learner(design.states, new.index)).values
        values: dict[str, Value] = {
            text: Numeric(np.zeros((count, width)), None) for text, width in self._widths.items()
        }
        values.update({text: Numeric(new[[text]].to_numpy(float), None) for text in self._widths if text in new})
        for text in (text for text in design.levels if text not in derived):
            codes, levels = pd.factorize(inputs[key_of(text)])
            values[text] = Categorical(codes, levels, False, True)
        x = design.fill(Evaluation(values | derived, {}, {}, new), slice(None), new.index)[0]
        for term in (term for term in design.terms if any(map(self._unknown, term.factors))):
            own = self._x[:, term.start : term.stop]
            x[:, term.start : term.stop] = own[np.argsort(own.sum(axis=1))[len(own) // 2]]
        return x
