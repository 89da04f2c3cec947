"""The table of regression estimators, and the checks on a model's choice of estimator, norm and weights.

A norm is the loss function ρ, as in statsmodels. Leverage weights down-weight rows with outlying predictors. Prior
weights are the user's frequency, variance or sampling weights.
"""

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
    """The properties that distinguish the M, Mallows, Schweppe and MM estimators."""

    name: str  # the value of the argument `estimator`
    label: str  # the name that summaries print
    weighting: Weighting = Weighting()  # whether leverage weights enter in Mallows's form or in Schweppe's
    leverage: LeverageKind | None = None  # the default type of leverage weights, if the estimator uses any
    default_norm: str = "huber"
    retuned: Mapping[str, Norm] = field(default_factory=dict)  # named norms whose default tuning differs here
    starts_from_s: bool = False  # whether the S-estimate gives its start and its default scale
    high_breakdown: bool = False  # whether it withstands a large share of bad leverage points
    has_design_scale: bool = False  # whether it accepts scale_est="design", the scale of Koller and Stahel (2011)
    default_cov: str = "H1"
    fallback_cov: str | None = None  # supplies the standard errors that the default covariance leaves undefined
    absorbed_cov: str | None = None  # the default covariance with absorbed fixed effects, if it differs
    resists_leverage: bool = True  # whether the solver's rescaling of the columns must withstand leverage points
    plain_loss: bool = False  # whether it minimises Σρ(r/σ), as the τ test and some covariances assume

    def norm(self, M: Any) -> tuple[Norm, bool]:
        """Return the norm that the argument `M` specifies, and whether it was chosen by name or by default."""
        return resolve_norm(M, {**NAMED_NORMS, **self.retuned}, self.default_norm)


# The covariances of the generalised M-estimators, which are Mallows's and Schweppe's.
_GM_DEFAULTS: dict[str, Any] = {"default_cov": "HC3", "fallback_cov": "H1", "absorbed_cov": "HC1"}
_TABLE = [
    Estimator("m", "M (Huber type)", resists_leverage=False, plain_loss=True),
    Estimator("mallows", "Mallows", leverage=MaronnaKind(), **_GM_DEFAULTS),
    Estimator("schweppe", "Schweppe", Weighting(schweppe=True), KraskerWelschKind(), **_GM_DEFAULTS),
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
    """Return the estimator called `name`, or raise an error that lists the valid names."""
    return ESTIMATORS[checks.choice("estimator", name, ESTIMATORS)]


def names_with(quality: str) -> str:
    """Return the quoted names of the estimators whose field `quality` is set, for use in a message."""
    return " and ".join(repr(estimator.name) for estimator in _TABLE if getattr(estimator, quality))


@dataclass(frozen=True)
class Choices:
    """A model's validated choice of estimator, norm and weights."""

    estimator: Estimator
    norm: Norm
    by_name: bool  # whether the norm was chosen by name, in which case its tuning may be adapted
    leverage: LeverageKind | None
    weights_given: bool  # whether the user supplied the leverage weights as numbers
    prior_weights: list[str]  # the types of prior weights that were given, such as "freq"

    def tuned(self, widening: float) -> Norm:
        """Return the norm, with its tuning constants multiplied by `widening` if it was chosen by name or default.

        A norm that the user built is left alone. `widening` is 1 except for Schweppe's estimator, whose standardised
        residuals are divided by the leverage weights and so are larger.
        """
        return widened(self.norm, widening) if self.by_name and isinstance(self.norm, TunedNorm) else self.norm


def check_choices(M: Any, name: Any, leverage: Any, **prior: Any) -> tuple[Choices, dict[str, Any]]:
    """Validate the norm `M`, the estimator's `name`, `leverage` and the `prior` weight arguments.

    Return the choices, and a dict of the per-row arguments (the weights) that must still be read with the data.
    """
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
    # `leverage` is either a rule for computing the weights, or the weights themselves, one for each row.
    kind = leverage if isinstance(leverage, LeverageKind) else None
    given = {**prior, "leverage": None if kind else leverage}
    given = {name: value for name, value in given.items() if value is not None}
    if {"freq_weights", "sampling_weights"} <= given.keys():
        raise ValueError(
            "Give freq_weights or sampling_weights, not both: frequencies count repeated observations, whereas "
            "sampling weights stand for unsampled units. To have both, repeat the rows and give sampling_weights."
        )
    kinds = [name.removesuffix("_weights") for name in given if name in prior]
    return Choices(estimator, norm, named, kind, "leverage" in given, kinds), given
