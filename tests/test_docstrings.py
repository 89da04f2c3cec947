"""Every public class, function, method and property has a valid numpydoc docstring, whose examples run."""

import doctest
import inspect
from functools import cached_property

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import robustlm
from robustlm import leverage, norms, robust_cov, scale, sklearn
from robustlm._choices.norm import Norm
from robustlm._inference.diagnostics.influence import Influence
from robustlm._inference.prediction import Prediction
from robustlm._report.comparison import Comparison
from robustlm.param_cov import ParamCov

# An extended summary is optional (ES01), and the summary starts on the line of the opening quotes (GL01).
IGNORED = {"ES01", "GL01"}
IGNORED_FOR_METHODS = IGNORED | {"SA01", "EX01"}  # See Also and Examples are optional
IGNORED_FOR_PROPERTIES = IGNORED_FOR_METHODS | {"RT01"}  # and so is Returns
# Users receive instances of these classes, although no module exports them.
RETURNED = [Comparison, Influence, leverage.LeverageResults, ParamCov, Prediction]


def is_ours(value):
    return value.__module__.partition(".")[0] == "robustlm"


def members(cls):
    """Yield the name, function and ignored checks of each public method and property that robustlm gives `cls`.

    An override without a docstring is represented by the method that it overrides, if robustlm documents that one.
    """
    for name in dir(cls):
        owners = [base for base in cls.__mro__ if name in vars(base)]
        if name.startswith("_") or not owners or not is_ours(owners[0]):
            continue
        definitions = [vars(base)[name] for base in owners if is_ours(base)]
        functions = [function for function in map(function_of, definitions) if function is not None]
        # scikit-learn generates set_fit_request and similar methods on each subclass; they are not functions here.
        if function_of(definitions[0]) is not None:
            documented = next((function for function in functions if function.__doc__), functions[0])
            is_property = isinstance(definitions[0], property | cached_property)
            yield name, documented, IGNORED_FOR_PROPERTIES if is_property else IGNORED_FOR_METHODS


def function_of(definition):
    """Return the function behind a method or property, or None for any other class attribute."""
    if isinstance(definition, property):
        return definition.fget
    if isinstance(definition, cached_property):
        return definition.func
    if isinstance(definition, classmethod | staticmethod):
        return definition.__func__
    return definition if inspect.isfunction(definition) else None


def public_objects():
    """Return a dict from each public object to its name and its ignored checks. An inherited member appears once."""
    modules = [robustlm, leverage, norms, robust_cov, scale, sklearn]
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    objects = {}
    for value in [*filter(callable, exported), *RETURNED]:
        path = f"{value.__module__}.{value.__name__}"
        objects[value] = path, IGNORED
        for name, function, ignored in members(value) if inspect.isclass(value) else []:
            objects.setdefault(function, (f"{path}.{name}", ignored))
    return objects


PUBLIC = public_objects()
WITH_EXAMPLES = [value for value in PUBLIC if ">>>" in (value.__doc__ or "")]


def name_of(value):
    return PUBLIC[value][0]


def test_inherited_members_and_properties_are_covered():
    results = robustlm.RobustLMResults
    assert {results.save, results.summary, Norm.psi, robustlm.ManyResults.bse.fget} <= set(PUBLIC)


@pytest.mark.parametrize("value", PUBLIC, ids=name_of)
def test_a_public_docstring_is_valid_numpydoc(value):
    errors = validate(get_doc_object(value))["errors"]
    assert [error for error in errors if error[0] not in PUBLIC[value][1]] == []


@pytest.mark.parametrize("value", WITH_EXAMPLES, ids=name_of)
def test_the_examples_of_a_docstring_run_on_their_own(value):
    examples = doctest.DocTestParser().get_doctest(value.__doc__, {}, name_of(value), None, None)
    report = []
    failures, _ = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    plt.close("all")
    assert not failures, "".join(report)
