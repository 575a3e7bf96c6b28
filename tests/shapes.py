"""The type checker for jaxtyping's pytest hook. `make test` loads both.

It checks arrays alone. A general one would refuse the bad arguments with which the tests provoke
the package's own messages.
"""

import inspect
from types import UnionType
from typing import Union, get_args, get_origin

import jaxtyping
from jaxtyping import AbstractArray, jaxtyped


def _where_there_are_arrays(typechecker):
    def decorate(function):
        hints = getattr(function, "__annotations__", {}).values()
        return (
            jaxtyped(function, typechecker=typechecker) if any(map(_has_array, hints)) else function
        )

    return decorate


# The hook wraps every function, which makes the tests of the text parser several times as slow.
jaxtyping.jaxtyped = _where_there_are_arrays


def checked(function):
    signature = inspect.signature(function)
    hints = {name: hint for name, hint in function.__annotations__.items() if _has_array(hint)}

    def check(*args, **kwargs):
        result = function(*args, **kwargs)  # jaxtyping's stand-in, which hands back the real one's
        for name, value in {**signature.bind(*args, **kwargs).arguments, "return": result}.items():
            if name in hints and not _fits(value, hints[name]):
                raise TypeError(f"{name} is not {hints[name]}")
        return result

    return check if hints else function


def _is_array(hint):
    return inspect.isclass(hint) and issubclass(hint, AbstractArray)


def _has_array(hint):
    return _is_array(hint) or any(map(_has_array, get_args(hint)))


def _fits(value, hint):
    parts = get_args(hint)
    if _is_array(hint):
        return not hasattr(value, "shape") or isinstance(value, hint)
    if get_origin(hint) in (Union, UnionType):
        arrays = [part for part in parts if _has_array(part)]
        return (
            not arrays or not getattr(value, "shape", True) or any(_fits(value, a) for a in arrays)
        )
    if isinstance(value, tuple) and get_origin(hint) is tuple and ... not in parts:
        return len(value) == len(parts) and all(map(_fits, value, parts))
    if isinstance(value, list | tuple) and parts:
        return all(_fits(item, parts[0]) for item in value)
    return True
