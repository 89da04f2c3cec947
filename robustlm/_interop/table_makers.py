"""Results as Stargazer and maketables read them.

Stargazer 0.0.7 and maketables 0.2 would take a result for statsmodels' own, so we register with each on its import.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import wrapt

# Stargazer's name for each value, and ours.
_FOR_STARGAZER = {
    "f_statistic": "fvalue",
    "f_p_value": "f_pvalue",
    "degree_freedom": "df_model",
    "degree_freedom_resid": "df_resid",
    "nobs": "nobs",
    "resid_std_err": "_reported_scale",
}
# maketables shows a key that it has no label for as it stands, whichever model comes first.
_FOR_MAKETABLES = {
    "Scale": "_reported_scale",
    "scale": "_reported_scale",
    "se_type": "cov_type",
    **{name: name for name in ("df_model", "df_resid", "fvalue", "f_pvalue")},
}
_ROBUST = {"Robust R²": "rsquared", "Robust adj. R²": "rsquared_adj", "Robust within R²": "rsquared"}
_CLASSICAL = {"r2": "rsquared", "adj_r2": "rsquared_adj", "r2_within": "rsquared", "adj_r2_within": "rsquared_adj"}


class TableHooks:
    """The hooks of maketables' plug-in format, for a regression's results."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        table = self.tidy().set_index("term").set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        table[["ci90l", "ci90u"]] = np.asarray(self.conf_int(0.1))
        return table.rename(index=str)

    def __maketables_stat__(self: Any, key: str) -> float | str | None:
        plain, clusters = self._fitted.fitted_model.least_squares, self._inference.clusters
        if key in _ROBUST or key in _CLASSICAL:
            if ("within" in key) != bool(self.fixed_effects) or (plain and key in _ROBUST):
                return None
            value: float = getattr(self, {**_ROBUST, **_CLASSICAL}[key])
            return value if plain or key in _ROBUST else f"{value:.3f} (robust)"  # least squares may share the row
        if clusters and key == "se_type":
            return f"{self.cov_type} by: {'+'.join(name for name, _ in clusters)}".removeprefix("cluster ")
        if clusters and key == "n_clusters":
            return clusters[0][1] if len(clusters) == 1 else " x ".join(f"{count:,}" for _, count in clusters)
        if key in _FOR_MAKETABLES:
            return getattr(self, _FOR_MAKETABLES[key])  # type: ignore[no-any-return]
        return {"N": round(self.nobs), "Estimator": self._fitted.fitted_model.label}.get(key)

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        fits = ("r2", "r2_within") if self._fitted.fitted_model.least_squares else ("Robust R²", "Robust within R²")
        clustered = ["se_type", "n_clusters"] if self._inference.clusters else []
        return ["N", fits[bool(self.fixed_effects)], "Scale", "Estimator", *clustered]

    @property
    def __maketables_var_labels__(self: Any) -> dict[str, str]:
        return dict(self._data.layout.captions or {})

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(self.model.endog_names)

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        return "+".join(self.fixed_effects) or None

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": [name for name, _ in self._inference.clusters] or None}


def _for_stargazer(result: Any) -> dict[str, Any]:
    table, within = result.tidy().set_index("term"), bool(result.fixed_effects)
    return {
        "r2": None if within else result.rsquared,
        "r2_adj": None if within else result.rsquared_adj,
        "within_r2": result.rsquared if within else None,
        **{key: getattr(result, name) for key, name in _FOR_STARGAZER.items()},
        "pseudo_r2": None,
        "dependent_variable": result.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["estimate"],
        "cov_std_err": table["std_error"],
        "p_values": table["p_value"],
        "conf_int_low_values": table["conf_low"],
        "conf_int_high_values": table["conf_high"],
    }


def _meet_stargazer(module: Any) -> None:
    with suppress(AttributeError):  # a version that we do not know must still be importable
        module.RESULTS_CLASSES[TableHooks] = _for_stargazer


def _meet_maketables(module: Any) -> None:
    with suppress(AttributeError):
        reader = module.PluginExtractor()
        reader.can_handle = lambda model: isinstance(model, TableHooks)
        module._EXTRACTOR_REGISTRY.insert(0, reader)  # its `register_extractor` would put us behind statsmodels


wrapt.register_post_import_hook(_meet_stargazer, "stargazer.stargazer")
wrapt.register_post_import_hook(_meet_maketables, "maketables.extractors")
