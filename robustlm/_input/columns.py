"""Single columns: numbers in any of pandas' types, and the errors for those that are not numbers."""

import difflib
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._support import quoted, warn

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_NUMBER_TEXT = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\s*[%$€£¥]?[-)]?")
_DATE_TEXT = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)(?:[ T].*)?")
_PLACEHOLDERS = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "unknown"}


def from_library(value: Any, name: str) -> bool:
    return type(value).__module__.partition(".")[0] in (name, f"{name}_expr")


def to_pandas(value: Any) -> Any:
    """A polars or Arrow table, or a polars Series, as its pandas counterpart; anything else as it is."""
    if from_library(value, "pyarrow") and hasattr(value, "to_pandas"):
        return value.to_pandas()
    if not from_library(value, "polars"):
        return value
    if hasattr(value, "collect"):
        value = value.collect()
    if hasattr(value, "get_columns"):
        return pd.DataFrame({column.name: to_pandas(column) for column in value.get_columns()})
    return _polars_column(value).rename(value.name or None)


def _polars_column(column: Any) -> pd.Series:
    """Convert a polars Series by way of NumPy, since polars' own conversion needs pyarrow."""
    dtype, name = column.dtype, type(column.dtype).__name__
    if name == "Enum":
        return pd.Series(pd.Categorical(column.to_numpy(), dtype.categories.to_list()))
    if name in ("Int128", "UInt128") or dtype.is_nested():  # NumPy has no one-dimensional type for these
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    zone = getattr(dtype, "time_zone", None)
    return values if zone is None else values.dt.tz_localize("UTC").dt.tz_convert(zone)


def split_table(table: Any) -> list[Any] | None:
    """Return the columns of a pandas, polars or Arrow table, or None if `table` is not a table.

    Each column stays in its own library, so that only those of pandas are matched to the data by index.
    """
    if isinstance(table, pd.DataFrame):
        return [values for _, values in table.items()]
    if from_library(table, "polars") and hasattr(table, "lazy"):
        return list(table.lazy().collect().get_columns())
    return list(table.columns) if from_library(table, "pyarrow") and hasattr(table, "columns") else None


def kind(values: pd.Series) -> str:
    """One of "number", "category", "date", "complex" and "text"."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "category"
    if dtype.kind in "biuf" or str(dtype).startswith(("decimal", "null")):
        return "number"
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype) or str(dtype).startswith(("date", "time")):
        return "date"
    if dtype.kind == "c":
        return "complex"
    if dtype != np.dtype(object):
        return "text"
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred.startswith("mixed"):
        present = values.dropna()
        if all(hasattr(cls, "__float__") and not issubclass(cls, str) for cls in set(map(type, present))):
            return "number"
    return "number" if inferred in _NUMBERS else "date" if inferred in _DATES else "text"


def floats(values: pd.Series) -> Array:
    """A column whose kind is "number" as float64, with NaN for what is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return np.asarray(values, dtype=float)
    if values.dtype.kind in "biuf":
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    objects = values.to_numpy(dtype=object)
    return np.where(pd.isna(objects), np.nan, objects).astype(float)


def numbers(name: Hashable, values: pd.Series, remedy: str) -> Array:
    """The column as float64. `remedy` says what to do if it holds words."""
    found = kind(values)
    if found == "number":
        return floats(values)
    refuse_special(name, values, found)
    distinct = values.dropna().iloc[:5000].unique()
    if not len(distinct):
        return np.full(len(values), np.nan)
    if found == "text":
        refuse_misread_column(name, values)
    what = "categories" if found == "category" else "text"
    raise TypeError(f"{name!r} is not numeric: it holds {what}, such as {quoted(distinct[:3])}. {remedy}")


def refuse_special(name: Hashable, values: pd.Series, found: str) -> None:
    if found == "date":
        raise TypeError(
            f"{name!r} holds dates or times ({values.dtype}), which have no natural unit. Convert it to a number, "
            "such as the days since a start: (column - start).dt.days. In a formula, C(...) makes it a factor."
        )
    if found == "complex":
        raise TypeError(f"{name!r} holds complex numbers. Use its real part, or its absolute value.")


def _unreadable(levels: Sequence[Any]) -> Array:
    return np.asarray(pd.to_numeric(pd.Series(np.asarray(levels, dtype=object)), errors="coerce").isna())


def first_word(levels: Sequence[Any], codes: Array, index: pd.Index) -> str | None:
    """For a message: the first of a factor's values that does not read as a number, and its row."""
    words = np.r_[_unreadable(levels), False][codes]
    return f"{quoted([levels[codes[words.argmax()]]])} in {row_name(index, words.argmax())}" if words.any() else None


def refuse_misread_column(name: Hashable, values: pd.Series) -> None:
    codes, levels = pd.factorize(values)
    refuse_misread(name, levels, first_word(levels, codes, values.index), as_factor=False)


def refuse_misread(name: Hashable, levels: Sequence[Any], word: str | None, *, as_factor: bool) -> None:
    """Refuse text that is mostly numbers or dates, given its distinct values and its `first_word`."""
    texts = [str(levels[i]) for i in range(0, len(levels), max(len(levels) // 2000, 1))]
    telling = [text.strip() for text in texts if text.strip().lower() not in _PLACEHOLDERS]
    factor = f" If it is meant as a factor, write C({code_name(name)})." if as_factor else ""
    if sum(bool(_DATE_TEXT.fullmatch(text)) for text in telling) > len(telling) / 2:
        raise ValueError(
            f"{name!r} holds dates as text, such as {telling[0]!r}. Parse it with pandas.to_datetime and convert it "
            f"to a number, such as the days since a start.{factor}"
        )
    if sum(bool(_NUMBER_TEXT.fullmatch(text)) for text in telling) > len(telling) / 2:
        raise ValueError(
            f"{name!r} holds numbers stored as text, such as {word or quoted(texts[:3])}. Convert it "
            "with pandas.to_numeric, or read the file with the right decimal=, thousands= and na_values=."
            f"{factor}"
        )


def code_name(name: Hashable) -> str:
    text = str(name)
    return text if text.isidentifier() or text.endswith(")") else f"`{text}`"


def absent(name: Hashable, columns: Sequence[Hashable], where: str) -> ValueError:
    """The error for a column that is not there, with the likeliest reason."""
    texts = [str(column) for column in columns]
    wanted = str(name)
    hint = f"Its columns are {quoted(columns, 12)}." if texts else "There are none."
    if any(wanted in re.split(r'[\s";|,]+', text) and re.search(r"[;\t|,]", text) for text in texts) or (
        len(texts) == 1 and re.search(r"[;\t|,= ]", texts[0])
    ):
        hint += " The file seems to have been read with the wrong separator or header line: see sep= and skiprows=."
    elif near := [text for text in texts if text != wanted and text.strip().lower() == wanted.lower()]:
        remedy = "write it so" if near[0] == near[0].strip() else "rename it, as with columns.str.strip()"
        hint = f"There is {near[0]!r}, which differs in spaces or case; {remedy}."
    elif any(re.search("\ufeff|ï»¿|ÿþ|Ã|\x00", text) for text in texts):
        hint += " The file seems to have been read in the wrong encoding: see encoding=."
    elif sum(text.startswith("Unnamed:") for text in texts) > 1:
        hint += " The header does not seem to be the file's first line: see skiprows= and header=."
    elif near := difflib.get_close_matches(wanted.lower(), lowered := [text.lower() for text in texts], 1):
        hint = f"Did you mean {texts[lowered.index(near[0])]!r}?"
    return ValueError(f"{name!r} is not a column of {where}. {hint}")


def check_separator(table: Any) -> None:
    """Refuse or warn of a pandas table that seems to be a file read with the wrong separator.

    pandas reads ``1,5;2,3`` under the header ``a;b`` as the value 3 with the index (1, "5;2"), which is numeric.
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        return
    head = pd.DataFrame(table.iloc[:20])
    for name in head.columns:
        if not isinstance(name, str) or not (found := re.search(r"[;\t|]", name)):
            continue
        separator, alone = found[0], head.shape[1] == 1
        advice = (
            f"The file was probably read with the wrong separator. Read it again with sep={separator!r}, and with "
            "decimal=',' if its numbers have decimal commas."
        )
        rows = head.itertuples(name=None) if alone else head.index
        unsplit = [re.search(rf"\d[{separator}]|[{separator}]-?\d", " ".join(_cells(row))) for row in rows]
        if sum(map(bool, unsplit)) > len(head) / 2:
            raise ValueError(f"The column name {name!r} and the rows both contain {separator!r}. {advice}")
        if alone and separator != "|":  # a bar is common in names such as "E(y|x)"
            warn(f"The only column is named {name!r}, so its values may be pieces of several columns. {advice}")


def _cells(row: Any) -> list[str]:
    """Flatten a row, or an index label of several levels, into texts."""
    return [text for cell in row for text in _cells(cell)] if isinstance(row, tuple) else [str(row)]


def labels_of(frame: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """The columns that `name` stands for. In a formula, one that is labelled by a number goes by its text."""
    return [name] if name in frame.columns else [label for label in frame.columns if str(label) == name]


def cell_names(name: str) -> list[str]:
    """The columns of ``industry:year`` or ``industry^year``."""
    return [part.strip().strip("`") for part in re.split(r"[:^]", name)]


def crossed(name: str, frame: pd.DataFrame | None, index: pd.Index | None) -> list[str]:
    """The columns that `name` stands for: itself, unless it is none and has the form of a cell."""
    own = (frame is not None and labels_of(frame, name)) or (index is not None and name in index.names)
    return [name] if own else cell_names(name)


def index_level(index: pd.Index, name: Hashable) -> pd.Series:
    return pd.Series(index.get_level_values(name), index)


def column(frame: pd.DataFrame, name: Hashable, where: str = "the data") -> pd.Series:
    """A column, or else a level of the index."""
    if not (labels := labels_of(frame, name)):
        if name in frame.index.names:
            return index_level(frame.index, name)
        raise absent(name, [*frame.columns, *filter(None, frame.index.names)], where)
    values = frame[labels[0]]
    if values.ndim > 1 or len(labels) > 1:
        raise ValueError(f"Duplicate column name {name!r} in {where}. Rename or drop all but one.")
    return values


def frozen(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as it is now, whatever is done to it later. From pandas 3 on, that costs no copy until then."""
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3 and pd.options.mode.copy_on_write is not True)


def row_name(index: pd.Index | None, position: Any) -> str:
    return f"row {int(position)}" if index is None else f"row {quoted([index[position]])}"


def refuse_infinite(name: Hashable, values: Array, index: pd.Index | None) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        place = tuple(np.argwhere(infinite)[0])
        raise ValueError(
            f"{name!r} is infinite ({values[place]}) in {row_name(index, place[0])}, as after log(0) or a division by "
            "zero. Correct such values, or replace them with NaN to treat them as missing."
        )


def missing_error(name: Hashable, missing: Array, index: pd.Index | None) -> ValueError:
    return ValueError(
        f"{name!r} is missing (NaN) in {row_name(index, missing.argmax())}. Fill in the missing values, or pass "
        "missing='drop' to leave such rows out."
    )
