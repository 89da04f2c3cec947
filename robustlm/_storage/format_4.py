"""Version 4 of the saved format: the keys that it adds to version 3, and the migration that fills them in.

It adds the name of the variance weights' column, the boolean predictors, the subset, and the fallback covariance.

`Record(cls, "a b", c=codec, d=("field", codec))` saves an object as a dict: a and b unchanged, c through a codec (a
pair of functions, `write` and `read`), and the attribute `field` under the key d. `extended` adds or redeclares keys. A
layout describes the data's columns and row counts, a design is the recipe that builds X from a formula, and a block
holds the per-row arrays. `KINDS` has the top-level record of each kind of result. `migrate` gives each new key the
value that means that the feature was not used, unless a comment says otherwise.

"fallback" names the cov_type that supplies standard errors which the default leaves undefined, "default" says whether
the user left cov_type at its default, and "plane" holds the fitted model.
"""

from typing import Any

from .._estimation.estimators import ESTIMATORS
from . import format_1, format_3

LAYOUT = format_3.LAYOUT.extended("var_weights_column")
DESIGN = format_3.DESIGN.extended("booleans")
INFERENCE = format_3.INFERENCE.extended(request=format_1.REQUEST.extended("fallback default"))
_DATA = format_3.data_codec(LAYOUT, DESIGN)
_MODEL = format_1.MODEL.extended(data=_DATA)
_ROWS = ("_data", format_3.rows_codec(_DATA))
KINDS = {
    **format_3.KINDS,
    "many": format_3.KINDS["many"].extended(model=_MODEL),
    "model": format_3.KINDS["model"].extended(data=_DATA),
    "regression": format_3.KINDS["regression"].extended(model=_MODEL, inference=INFERENCE),
    "scatter": format_3.KINDS["scatter"].extended(data=_DATA),
    "leverage": format_3.KINDS["leverage"].extended(data=_ROWS),
    "scatter model": format_3.KINDS["scatter model"].extended(data=_ROWS),
}


def migrate(kind: str, record: dict[str, Any]) -> None:
    """Bring a record of format 3 up to this one, in place."""
    data = record.get("model", record).get("data")
    if isinstance(data, dict):  # some results, such as predictions, have no data, or a Dask graph in its place
        data["layout"].update(var_weights_column=None)
        if (design := data["design"]) is not None:
            # The types of the data's columns were saved, but not those of expressions such as I(x > 0).
            booleans = [name for name, number_kind in (design["kinds"] or {}).items() if number_kind == "boolean"]
            design.update(booleans=booleans)
    if kind == "regression":
        inference, estimator = record["inference"], ESTIMATORS[record["fitted"]["plane"]["estimator"]]
        # Only this note shows that the covariance was the default, and that a fallback completed it.
        completed = any("What it lacks is taken from" in note for note in inference["notes"])
        inference["request"].update(fallback=estimator.fallback_cov if completed else None, default=completed)
