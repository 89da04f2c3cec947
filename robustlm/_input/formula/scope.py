"""Find the names that a formula can use besides the data's columns."""

from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

from ..._support import checks


def _overrides(frame: FrameType, cls: type) -> bool:
    """Return whether the stack frame `frame` is running a `from_formula` method that was called on `cls`."""
    code = frame.f_code
    return code.co_name == "from_formula" and code.co_argcount > 0 and frame.f_locals.get(code.co_varnames[0]) is cls


def calling_scope(eval_env: Any, caller: FrameType, cls: type) -> Mapping[str, Any]:
    """Return the namespace that the `eval_env` argument of `from_formula` selects.

    `eval_env` is a mapping, a patsy EvalEnvironment, -1 for an empty namespace, or the number of stack frames to go up
    from `caller` (None means 0). If that frame is a subclass's own `from_formula`, called on `cls`, the names of its
    caller are included too.
    """
    eval_env = getattr(eval_env, "namespace", 0 if eval_env is None else eval_env)  # patsy's EvalEnvironment has one
    if hasattr(eval_env, "get"):
        return eval_env  # type: ignore[no-any-return]
    if not isinstance(eval_env, int):
        raise TypeError(f"eval_env must be a whole number or a mapping of names; got {eval_env!r}.")
    if eval_env == -1:
        return {}
    for _ in range(checks.whole("eval_env", eval_env, 0)):
        if caller.f_back is None:
            raise ValueError(f"eval_env={eval_env} reaches beyond the outermost call. Pass a smaller number.")
        caller = caller.f_back
    # Among local names the innermost frame wins. Among globals the outermost does, since that is the user's module.
    frames = [caller]
    while _overrides(frames[-1], cls) and frames[-1].f_back is not None:
        frames.append(frames[-1].f_back)
    return ChainMap(*(dict(frame.f_locals) for frame in frames), *(frame.f_globals for frame in reversed(frames)))
