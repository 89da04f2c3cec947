"""Format 2: what it adds to format 1, and the migration that fills those keys in."""

from typing import Any

from . import format_1

_DATA = format_1.data_codec(format_1.LAYOUT.extended("sampled"), format_1.DESIGN)
_MODEL = format_1.MODEL.extended(data=_DATA)
KINDS = {
    "model": _MODEL,
    "regression": format_1.KINDS["regression"].extended("design_scale", model=_MODEL),
    "scatter": format_1.KINDS["scatter"].extended(data=_DATA),
}


def migrate(kind: str, record: dict[str, Any]) -> None:
    """Bring a record of format 1 up to this one, in place."""
    data = record.get("model", record)["data"]
    data["layout"].update(sampled=False)
    if kind == "regression":
        record.update(design_scale=None)  # to be computed from the rows, if it has them
