"""Format 2: what it adds to format 1, and the migration that fills those keys in."""

from typing import Any

from . import format_1

_LAYOUT = format_1.LAYOUT.extended("sampled variables")
_DATA = format_1.data_codec(_LAYOUT, format_1.DESIGN, format_1.BLOCK.extended("variables"))
_FITTED = format_1.FITTED.extended("n_lone", plane=format_1.PLANE.extended("lone_marker"))
_MODEL = format_1.MODEL.extended(data=_DATA)
KINDS = {
    "model": _MODEL,
    "regression": format_1.KINDS["regression"].extended("design_scale", model=_MODEL, fitted=_FITTED),
    "scatter": format_1.KINDS["scatter"].extended(data=_DATA),
}


def migrate(kind: str, record: dict[str, Any]) -> None:
    """Bring a record of format 1 up to this one, in place."""
    data = record.get("model", record)["data"]
    data["layout"].update(sampled=False, variables=None)
    if kind == "regression":
        record.update(design_scale=None)  # to be computed from the rows, if it has them
        record["fitted"].update(n_lone=0)
        record["fitted"]["plane"].update(lone_marker=None)
    if kind == "scatter" and data["rows"] is not None:
        record.update(outliers=None)  # to be counted again, since cut-offs now allow for the size of the data
