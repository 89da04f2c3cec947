"""The names that a formula can see besides the data's columns."""

from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

from ..._support import checks


def _overrides(frame: FrameType, cls: type) -> bool:
    """Whether `frame` runs a `from_formula` of `cls`."""
    code = frame.f_code
    return code.co_name == "from_formula" and code.co_argcount > 0 and frame.f_locals.get(code.co_varnames[0]) is cls


def calling_scope(eval_env: Any, caller: FrameType, cls: type) -> Mapping[str, Any]:
    """The names that `eval_env` stands for. A subclass's own `from_formula` adds to those of its caller."""
    eval_env = getattr(eval_env, "namespace", 0 if eval_env is None else eval_env)  # patsy's EvalEnvironment has one
    if hasattr(eval_env, "get"):
        return eval_env  # type: ignore[no-any-return]
    if not isinstance(eval_env, int):
        raise TypeError(f"eval_env must be a whole number or a mapping of names; got {eval_env!r}.")
    if eval_env == -1:
        return {}
    for _ in range(checks.whole("eval_env", eval_env, 0)):
        if caller.f_back is None:
            raise ValueError(f"eval_env={eval_env} reaches beyond the outermost call.")
        caller = caller.f_back
    frames = [caller]
    while _overrides(frames[-1], cls) and frames[-1].f_back is not None:
        frames.append(frames[-1].f_back)
    return ChainMap(*(dict(frame.f_locals) for frame in frames), *(frame.f_globals for frame in reversed(frames)))
