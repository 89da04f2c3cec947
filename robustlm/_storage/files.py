"""Writing a result to a file, and reading it back."""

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
    """Write the whole file beside its target and then rename it, so that a failure leaves the old one."""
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
    draft = target.with_name(f".robustlm-{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: the folder {str(target.parent)!r} does not exist.")
    try:
        with open(draft, "xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _load(cls: type[T], path: Any) -> T:
    data = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    try:
        if not data.startswith(pickle.PROTO):
            raise pickle.UnpicklingError("it is no pickle")
        result = pickle.loads(data)
    except (pickle.UnpicklingError, EOFError, UnicodeDecodeError) as error:
        raise ValueError(f"{str(path)!r} is not a saved robustlm result, or is damaged: {error}.") from error
    if not isinstance(result, cls):
        raise TypeError(f"{str(path)!r} holds a {type(result).__name__}, not a {cls.__name__}.")
    return result


class Copyable:
    """Copies that hold all that the original does, and not only what its saved record would."""

    def __copy__(self: T) -> T:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self: T, memo: dict[int, Any]) -> T:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


class Storable(Copyable):
    """Saving and loading, for a result whose pickled state is a packed record."""

    def remove_data(self) -> None:
        raise NotImplementedError

    def save(self, path: File, remove_data: bool = False) -> None:
        """Write the result to a file, whole or not at all, once it is seen to open again.

        Parameters
        ----------
        path : str, path or binary file
        remove_data : bool
            Leave the rows out of the file. This result keeps them.
        """
        saved = self.__copy__()
        if remove_data:
            saved.remove_data()
        _save(saved, path)

    @classmethod
    def load(cls: type[T], path: File) -> T:
        """Read a saved result. A saved file can run code, so it must come from someone you trust.

        Parameters
        ----------
        path : str, path or binary file

        Returns
        -------
        The result, as it was saved by this release or any earlier one.
        """
        return _load(cls, path)
