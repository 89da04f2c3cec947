"""One rule for the labels of factors, absorbed effects and clusters: what looks like one label must be one."""

import datetime
import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._support import warn
from . import columns

_UNSEEN = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\xad\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff]")


def bare(name: str) -> tuple[str, bool]:
    """A name without the C(...) that says that its labels are meant, and whether it had one."""
    inner = re.fullmatch(r"C\(([^(),]*)\)", name)
    return (inner[1].strip().strip("`"), True) if inner else (name, False)


def parts_of(value: Any, frame: pd.DataFrame | None, index: pd.Index | None) -> list[tuple[Any, bool]]:
    """The columns that a name stands for, as `bare` gives them. Anything but a name stands for itself."""
    if not isinstance(value, str) or (frame is not None and columns.labels_of(frame, value)):
        return [(value, False)]
    return list(map(bare, columns.crossed(value, frame, index)))


def _as_text(label: Any) -> str:
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(int(label) if isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0 else label)  # type: ignore[call-overload]


def _loosely(texts: list[str]) -> list[str] | None:
    """Each text without its case, unseen characters, and spaces or full stops at its ends. None if that joins none.

    A million labels take a fraction of a second, as one string.
    """
    whole = "\n".join(texts)
    if whole.count("\n") >= len(texts):
        whole = "\n".join(text.replace("\n", "\r") for text in texts)
    tidy = _UNSEEN.sub("", unicodedata.normalize("NFKC", whole))
    framed = f"\n{tidy}\n"
    if not tidy.isascii() or any(edge in framed for edge in ("\n ", " \n", ".\n")):
        tidy = "\n".join([text.strip().rstrip(". ") for text in tidy.split("\n")])
    folded = tidy.casefold()
    one_case = whole == tidy and (folded == tidy or (tidy.isascii() and tidy.upper() == tidy))
    return None if one_case and "\n\n" not in framed else folded.split("\n")


def _refuse_merged(name: str, levels: pd.Index, meant: str) -> None:
    digits = 24 if str(levels.dtype).lower().startswith(("float32", "float[")) else 53
    if len(levels) and (largest := np.abs(levels.to_numpy(dtype=float)).max()) >= 2**digits:
        raise ValueError(
            f"{name!r} holds labels as floats, up to {largest:.17g}. From 2**{digits} on, those lose digits, "
            f"so different labels may have become one. Read the column as integers or as text. {meant}"
        )


def check_labels(name: str, levels: pd.Index, declared: bool, meant: str) -> None:
    """`levels` are distinct. The `declared` ones of a categorical column only warn. `meant` says how to insist."""
    if levels.dtype.kind == "f" and not declared:
        _refuse_merged(name, levels, meant)
    if levels.dtype.kind not in "OU" or isinstance(levels, pd.PeriodIndex | pd.IntervalIndex) or not len(levels):
        return
    labels = levels.tolist()
    texts = labels if pd.api.types.infer_dtype(levels) == "string" else list(map(_as_text, labels))
    loose = texts if (found := _loosely(texts)) is None else found
    if (found is None and texts is labels) or len(set(loose) - {""}) == len(loose):
        return
    keys, seen, first, twins = pd.Series(loose, dtype=object), dict[str, int](), dict[str, int](), []
    for i in np.flatnonzero(keys.duplicated(keep=False) | (keys == "")).tolist():
        looks = unicodedata.normalize("NFKC", texts[i]).strip()
        if not declared and (seen.setdefault(looks, i) != i or not looks):
            what = f"the levels {labels[seen[looks]]!a} and {labels[i]!a}" if looks else "a blank level"
            remedy = "Give the column one type."
            if isinstance(labels[i], str) and isinstance(labels[seen[looks]], str):
                remedy = (
                    "Remove stray spaces and other spellings of the same letters with .str.normalize('NFKC')"
                    ".str.strip(), and mark blanks as missing."
                )
            raise ValueError(f"{name!r} has {what}. {remedy} {meant}")
        if first.setdefault(loose[i], i) != i:
            twins.append((labels[first[loose[i]]], labels[i]))
    if twins:
        more = f", and {len(twins) - 1:,} more such pairs" * (len(twins) > 1)
        warn(
            f"{name!r} has the levels {twins[0][0]!r} and {twins[0][1]!r}{more}. They differ only in case, a full "
            f"stop or an unseen character, yet are kept apart. Recode them if they are one level. {meant}"
        )


def insisting(how: str) -> str:
    return f"If the levels are meant as they are, {how}."


def check_column(name: str, values: pd.Series, levels: Any, how: str) -> None:
    """`levels` are the distinct `values`."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    check_labels(name, pd.Index(np.asarray(levels) if declared else levels), declared, insisting(how))
