"""Views of results and data in the forms that the plots and the imputation of statsmodels 0.14 and 0.15 expect."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd

NO_ANOVA = (
    "anova_lm needs sums of squares, which a robust fit does not minimise. Use anova() or wald_test_terms() to test "
    "each term, or compare_tau_test(smaller) to compare two models."
)


def _to_array(value: Any) -> Any:
    """Return a pandas object as an array, and any other value unchanged."""
    return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value


class Unlabelled:
    """A proxy for the object `source` that gives arrays in place of pandas objects, for code that indexes by position.

    Each keyword in `extra` adds or replaces an attribute. Its value is a function that computes it on demand.
    """

    def __init__(self, source: Any, **extra: Callable[[], Any]) -> None:
        self._source, self._extra = source, extra

    def __getattr__(self, name: str) -> Any:
        """Return a public attribute without labels. Three methods are wrapped to return arrays as well."""
        if name.startswith("_"):
            raise AttributeError(name)
        value = self._extra[name]() if name in self._extra else getattr(self._source, name)
        if name in ("cov_params", "conf_int", "predict"):
            return lambda *args, **kwargs: _to_array(value(*args, **kwargs))
        return _to_array(value)


@dataclass(frozen=True)
class ModelData:
    """A model's ``data`` attribute, with the members of statsmodels' ``ModelData`` that its tools read."""

    xnames: list[Hashable]
    ynames: str
    row_labels: pd.Index | None
    endog: Any
    exog: Any

    @property
    def param_names(self) -> list[Hashable]:
        """The names of the coefficients."""
        return self.xnames

    cov_names = param_names

    @property
    def orig_endog(self) -> Any:
        """The response, as a Series if the rows have labels."""
        return self.endog if self.row_labels is None else pd.Series(self.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> Any:
        """The design matrix, as a DataFrame if the rows have labels."""
        return self.exog if self.row_labels is None else pd.DataFrame(self.exog, self.row_labels, self.xnames)

    @property
    def model_spec(self) -> NoReturn:
        """Raise AttributeError with advice, since statsmodels' ``anova_lm`` is what usually asks for this."""
        raise AttributeError(f"This model has no patsy or formulaic design of statsmodels' kind. {NO_ANOVA}")

    design_info = model_spec
