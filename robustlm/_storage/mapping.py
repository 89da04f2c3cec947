"""The pieces from which a format is declared. Each turns an object into part of a record, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


PLAIN = Codec(lambda value: value, lambda value: value)


def optional(codec: "Codec | Record") -> Codec:
    return Codec(lambda value: value and codec.write(value), lambda saved: saved and codec.read(saved))


def each(codec: "Codec | Record") -> Codec:
    return Codec(lambda values: list(map(codec.write, values)), lambda saved: list(map(codec.read, saved)))


class Record:
    """An object as a dict. `plain` lists the keys whose values need no codec.

    The keys are those of the file. One that is not also the name of the object's field is given as
    ``key=(field, codec)``, so renaming a field changes the declaration and leaves the files as they are.
    """

    def __init__(self, make: Callable[..., Any], plain: str, **others: Any) -> None:
        self.make, given = make, {**dict.fromkeys(plain.split(), PLAIN), **others}
        self.fields = {key: spec if type(spec) is tuple else (key, spec) for key, spec in given.items()}

    def extended(self, plain: str = "", make: Callable[..., Any] | None = None, **others: Any) -> "Record":
        """The record of a later format, which adds or redeclares some keys."""
        return Record(make or self.make, plain, **{**self.fields, **others})

    def write(self, value: Any) -> Any:
        get = value.__getitem__ if isinstance(value, dict) else value.__getattribute__
        return {key: codec.write(get(field)) for key, (field, codec) in self.fields.items()}

    def read(self, saved: Any) -> Any:
        return self.make(**{field: codec.read(saved[key]) for key, (field, codec) in self.fields.items()})


def as_tuple(record: Record) -> Codec:
    """The values alone, in the order of their declaration."""
    return Codec(
        lambda value: tuple(record.write(value).values()),
        lambda saved: record.read(dict(zip(record.fields, saved, strict=True))),
    )
