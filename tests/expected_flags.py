"""Helpers for tests that expect warnings by flag and read their messages."""

import re
import warnings


def expect(flags, call):
    """Return the result of `call` and the text of its warnings, after checking that it raises exactly `flags`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = call()
    text = " ".join(str(warning.message) for warning in caught)
    assert set(result.flags) == set(flags.split()), (result.flags, text)
    assert len(caught) == len(result.flags), text
    return result, text


def raises_flag(flag, call):
    """Return whether the result of `call` has `flag`, for counting alarms over many samples."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", UserWarning)
        return flag in call().flags


def suggested(name, text):
    """Return the last value that `text` gives for the argument `name`."""
    return eval(re.findall(rf"{name}'?(?:=|: )('\w+'|\d+(?:\.\d+)?(?:e[-+]\d+)?)", text)[-1])
