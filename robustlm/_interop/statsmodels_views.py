"""Results and data in the forms that the plots and the imputation of statsmodels 0.14 and 0.15 look for."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd

NO_ANOVA = (
    "anova_lm needs sums of squares, which a robust fit does not minimise. Use anova() or wald_test_terms() to test "
    "each term, or compare_tau_test(smaller) to compare two models."
)


def _plain(value: Any) -> Any:
    return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value


class Unlabelled:
    """`source` with arrays in place of its pandas objects, and with `extra` members that are found when first read."""

    def __init__(self, source: Any, **extra: Callable[[], Any]) -> None:
        self._source, self._extra = source, extra

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = self._extra[name]() if name in self._extra else getattr(self._source, name)
        if name in ("cov_params", "conf_int", "predict"):
            return lambda *args, **kwargs: _plain(value(*args, **kwargs))
        return _plain(value)


@dataclass(frozen=True)
class ModelData:
    """A model's ``data``."""

    xnames: list[Hashable]
    ynames: str
    row_labels: pd.Index | None
    endog: Any
    exog: Any

    @property
    def param_names(self) -> list[Hashable]:
        return self.xnames

    cov_names = param_names

    @property
    def orig_endog(self) -> Any:
        return self.endog if self.row_labels is None else pd.Series(self.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> Any:
        return self.exog if self.row_labels is None else pd.DataFrame(self.exog, self.row_labels, self.xnames)

    @property
    def model_spec(self) -> NoReturn:
        raise AttributeError(f"This model has no patsy or formulaic design of statsmodels' kind. {NO_ANOVA}")

    design_info = model_spec
