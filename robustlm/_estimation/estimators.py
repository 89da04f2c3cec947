"""The table of estimators, and the choices that make a model of one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._choices.leverage import KraskerWelschKind, LeverageKind, MaronnaKind
from .._choices.norm import Norm, TunedNorm, redescends, widened
from .._choices.norms import NAMED_NORMS, Bisquare, resolve_norm
from .._core import Weighting
from .._core.numerics.bisquare import MM_TUNING
from .._support import checks


@dataclass(frozen=True)
class Estimator:
    """All that differs between the estimators."""

    name: str
    label: str
    weighting: Weighting = Weighting()
    leverage: LeverageKind | None = None  # its default weights, if it takes any
    default_norm: str = "huber"
    retuned: Mapping[str, Norm] = field(default_factory=dict)  # names of norms that mean another tuning here
    starts_from_s: bool = False  # whether the S-estimate gives its start and its default scale
    high_breakdown: bool = False  # whether it withstands a large share of bad leverage points
    has_design_scale: bool = False  # whether it accepts scale_est="design"
    default_cov: str = "H1"
    fallback_cov: str | None = None  # for when the default leaves a standard error undefined
    absorbed_cov: str | None = None  # the default with absorbed effects, if that is another
    resists_leverage: bool = True
    plain_loss: bool = False  # whether it minimises Σρ(r/σ), as the τ test and some covariances assume

    def norm(self, M: Any) -> tuple[Norm, bool]:
        return resolve_norm(M, {**NAMED_NORMS, **self.retuned}, self.default_norm)


_BOUNDED: dict[str, Any] = {"default_cov": "HC3", "fallback_cov": "H1", "absorbed_cov": "HC1"}
_TABLE = [
    Estimator("m", "M (Huber type)", resists_leverage=False, plain_loss=True),
    Estimator("mallows", "Mallows", leverage=MaronnaKind(), **_BOUNDED),
    Estimator("schweppe", "Schweppe", Weighting(schweppe=True), KraskerWelschKind(), **_BOUNDED),
    Estimator(
        "mm",
        "MM",
        default_norm="bisquare",
        retuned={"bisquare": Bisquare(MM_TUNING)},
        starts_from_s=True,
        high_breakdown=True,
        has_design_scale=True,
        default_cov="weighted",
        plain_loss=True,
    ),
]
ESTIMATORS = {estimator.name: estimator for estimator in _TABLE}


def estimator_named(name: Any) -> Estimator:
    return ESTIMATORS[checks.choice("estimator", name, ESTIMATORS)]


def names_with(quality: str) -> str:
    """For a message: the estimators that have the field `quality` set."""
    return " and ".join(repr(estimator.name) for estimator in _TABLE if getattr(estimator, quality))


@dataclass(frozen=True)
class Choices:
    """The checked arguments of a model."""

    estimator: Estimator
    norm: Norm
    by_name: bool  # so that its tuning is ours to adapt
    leverage: LeverageKind | None
    weights_given: bool  # for leverage
    prior_weights: list[str]

    def tuned(self, widening: float) -> Norm:
        return widened(self.norm, widening) if self.by_name and isinstance(self.norm, TunedNorm) else self.norm


def check_choices(M: Any, name: Any, leverage: Any, **prior: Any) -> tuple[Choices, dict[str, Any]]:
    """The checked choices, and the per-row values that are still to be read."""
    estimator = estimator_named(name)
    norm, named = estimator.norm(M)
    if estimator.high_breakdown and not redescends(norm):
        raise ValueError(
            f"estimator={estimator.name!r} needs a redescending norm to keep its breakdown point, and M={norm} is not "
            "one. Use 'bisquare', 'hampel' or 'andrews'."
        )
    if leverage is not None and estimator.leverage is None:
        raise ValueError(f"leverage applies to the estimators {names_with('leverage')}; got estimator={name!r}.")
    if isinstance(leverage, type):
        raise TypeError(f"leverage must be an object, not a class. Call it: {leverage.__name__}().")
    kind = leverage if isinstance(leverage, LeverageKind) else None
    given = {**prior, "leverage": None if kind else leverage}
    given = {name: value for name, value in given.items() if value is not None}
    if {"freq_weights", "sampling_weights"} <= given.keys():
        raise ValueError(
            "Give freq_weights or sampling_weights, not both: one counts rows that were seen, and the other rows that "
            "were not. To have both, repeat the rows and give sampling_weights."
        )
    kinds = [name.removesuffix("_weights") for name in given if name in prior]
    return Choices(estimator, norm, named, kind, "leverage" in given, kinds), given
