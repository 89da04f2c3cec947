"""The records that a result keeps of the search for influential rows, from which those rows can be marked again.

The search itself is in `_inference/diagnostics/influential_rows/`.
"""

from typing import NamedTuple

from .._core import Array


class AlternativeFit(NamedTuple):
    """A fit that suits the majority of the rows better than the reported fit does, stated as a change to that fit."""

    change: Array  # added to the reported coefficients
    offset: float  # added to the fitted values, besides x @ change
    scale: float  # the standard deviation of the majority's residuals from the alternative fit
    limit: float  # the absolute residual beyond which a row is an outlier of the alternative fit
    centre: float  # the median change in the fitted values, or 0 if the model has no constant
    spread: float  # the robust standard deviation of the change in the fitted values
    captured: bool  # whether the reported fit passes through the influential rows, and is not merely pulled by them


class Minority(NamedTuple):
    """The influential rows of a fit: the outliers of an alternative fit, which the reported fit follows.

    They are fewer than half of the rows, hence the name. No row numbers are stored; the rows are found again from the
    residuals and the fitted values of `alternative`.
    """

    alternative: AlternativeFit
    effects: list[Array]  # for each absorbed factor, the change in its fixed effects under the alternative fit
