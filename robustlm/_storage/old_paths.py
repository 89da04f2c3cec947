"""Keep old pickles loadable when they name a class by a module path that has since changed."""

import sys
from types import ModuleType

from .._estimation.leverage import LeverageColumns, LeverageFit
from .._inference.diagnostics.influence import Influence
from .._inference.prediction import Prediction
from .._input.formula import design, expressions, parsing


def register(leverage_results: type, param_cov: type) -> None:
    """Make each moved class importable under its old path, creating placeholder modules where needed.

    The two arguments are public classes, which are passed in because this layer may not import them.
    """
    moved: dict[str, dict[str, type]] = {
        "_steps": {"ParamCov": param_cov},
        "_inference.influence": {"Influence": Influence},
        "_prediction": {"Prediction": Prediction},
        "_leverage_fit": {"LeverageResults": leverage_results, "LeverageFit": LeverageFit, "Columns": LeverageColumns},
        "_input.design": {"Design": design.Design, "Term": design.Term, "Part": design.Part},
        "_input.expressions": {"Expression": expressions.Expression},
        "_input.formula": {"Evaluator": parsing.Evaluator},
    }
    for path, classes in moved.items():
        vars(sys.modules.setdefault(f"robustlm.{path}", ModuleType(f"robustlm.{path}"))).update(classes)
