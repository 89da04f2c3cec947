"""Unpickling a syntax tree that was pickled under Python 3.12 or earlier.

Such a pickle makes each node by calling its class without arguments, and fills in the fields afterwards. Python 3.13
deprecates that call, and Python 3.15 refuses it. The files are opened with plain `pickle.load`, so we cannot supply
an unpickler. Instead, nodes accept the call for as long as the object that holds the tree is being unpickled.
"""

import ast
import sys
import threading
from typing import Any
from weakref import WeakSet

_STRICT_INIT = ast.AST.__init__
_LOCK = threading.Lock()
_UNFINISHED: WeakSet[Any] = WeakSet()  # the objects that are being unpickled, on any thread


def _init_allowing_no_fields(node: ast.AST, /, *args: Any, **kwargs: Any) -> None:
    """Initialize a syntax node as usual, but do nothing if there are no arguments."""
    if args or kwargs:
        _STRICT_INIT(node, *args, **kwargs)


class HoldsSyntaxTree:
    """A base class for objects whose pickled state holds a syntax tree, and whose constructor takes arguments."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Create the object and, if it is being unpickled, let syntax nodes be created without arguments."""
        instance = super().__new__(cls)
        if not args and not kwargs and sys.version_info >= (3, 13):  # only pickle and copy pass no arguments
            with _LOCK:
                _UNFINISHED.add(instance)
                ast.AST.__init__ = _init_allowing_no_fields  # type: ignore[method-assign, assignment, unused-ignore]
        return instance

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes, and make syntax nodes strict again once no other object is being unpickled."""
        vars(self).update(state)
        with _LOCK:
            if self in _UNFINISHED:
                _UNFINISHED.remove(self)
                if not _UNFINISHED:
                    ast.AST.__init__ = _STRICT_INIT  # type: ignore[method-assign]
