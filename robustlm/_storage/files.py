"""Write a result to a file, and read it back."""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any, TypeVar

from .._support.aliases import File
from .plain_values import PROTOCOL

T = TypeVar("T")


def _save(result: Any, path: Any) -> None:
    """Pickle `result`, check that the pickle opens again, and write it to a path or a binary file.

    A path is written as a temporary file that is then renamed, so that a failure leaves any existing file intact.
    """
    try:
        data = pickle.dumps(result, PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"The result cannot be stored, because it uses something that pickle cannot store ({error}). In place of a "
            "lambda or a nested function, use one defined with def at the top level of a module, and fit again."
        ) from error
    try:
        pickle.loads(data)
    except Exception as error:
        raise ValueError(
            f"The result was not saved, because the file would not open again ({type(error).__name__}: {error}). The "
            "likely cause is an unusual value in the index or among the levels: convert those to text, and fit again."
        ) from error
    if hasattr(path, "write"):
        path.write(data)
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".robustlm-{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: the folder {str(target.parent)!r} does not exist.")
    try:
        with open(temporary, "xb") as file:
            if target.is_file():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class Copyable:
    """A base class whose copies keep every attribute. By default a copy would hold only what is pickled."""

    def __copy__(self: T) -> T:
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate

    def __deepcopy__(self: T, memo: dict[int, Any]) -> T:
        duplicate = memo[id(self)] = object.__new__(type(self))
        duplicate.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return duplicate


class Storable(Copyable):
    """A base class that gives `save` and `load` to a result whose pickled state is a versioned record."""

    def remove_data(self) -> None:
        """Drop the per-row data from this result, in place. Each subclass implements this."""
        raise NotImplementedError

    def save(self, path: File, remove_data: bool = False) -> None:
        """Save the result to a file.

        The result is checked to open again before anything is written. If saving to a path fails, any existing
        file is left intact.

        Parameters
        ----------
        path : str, path-like or binary file
            Where to write the result. The folder must exist.
        remove_data : bool, default False
            If True, leave the per-row data out of the file, which makes it smaller. The result in memory keeps
            its data.

        See Also
        --------
        load : Read a saved result.
        remove_data : Drop the per-row data from the result in memory.

        Examples
        --------
        >>> import io
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM
        >>> data = sm.datasets.stackloss.load_pandas().data
        >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW", data).fit()
        >>> full, small = io.BytesIO(), io.BytesIO()
        >>> result.save(full)
        >>> result.save(small, remove_data=True)
        >>> small.tell() < full.tell()
        True
        """
        saved = self.__copy__()
        if remove_data:
            saved.remove_data()
        _save(saved, path)

    @classmethod
    def load(cls: type[T], path: File) -> T:
        """Load a result that was saved by this or any earlier release.

        The file is a pickle, and opening a pickle can run code. Load only files from a source that you trust.

        Parameters
        ----------
        path : str, path-like or binary file
            The file that `save` wrote.

        Returns
        -------
        object
            The saved result, an instance of the class on which `load` was called.

        Raises
        ------
        ValueError
            If the file is damaged, is not a pickle, or has a newer format than this release can read.
        TypeError
            If the file holds an object of another class.

        See Also
        --------
        save : Write a result to a file.

        Examples
        --------
        >>> import io
        >>> import statsmodels.api as sm
        >>> from robustlm import RobustLM, RobustLMResults
        >>> data = sm.datasets.stackloss.load_pandas().data
        >>> result = RobustLM.from_formula("STACKLOSS ~ AIRFLOW", data).fit()
        >>> file = io.BytesIO()
        >>> result.save(file)
        >>> loaded = RobustLMResults.load(io.BytesIO(file.getvalue()))
        >>> loaded.params.equals(result.params)
        True
        """
        data = path.read() if hasattr(path, "read") else Path(path).read_bytes()
        try:
            if not data.startswith(pickle.PROTO):
                raise pickle.UnpicklingError("it is not a pickle file")
            result = pickle.loads(data)
        except (pickle.UnpicklingError, EOFError, UnicodeDecodeError) as error:
            raise ValueError(f"{str(path)!r} is not a saved robustlm result, or is damaged: {error}.") from error
        if not isinstance(result, cls):
            raise TypeError(f"{str(path)!r} holds a {type(result).__name__}, not a {cls.__name__}.")
        return result
