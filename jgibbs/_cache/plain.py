"""Plain data as JSON. Loading makes only containers, arrays, and the named tuples and enums that the caller lists."""

import base64
import enum
import json
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Kinds: TypeAlias = Sequence[type]


def is_plain(value: Any, kinds: Kinds) -> bool:
    if type(value) is tuple:
        return all(is_plain(x, kinds) for x in value)
    return value is None or type(value) in kinds or isinstance(value, int | float | str | np.dtype | np.generic)


def dumped(value: Any, kinds: Kinds) -> bytes:
    def tagged(x: Any) -> Any:
        if x is None or type(x) in (bool, int, float, str):
            return x
        if type(x) is tuple:
            return list(map(tagged, x))
        if type(x) is list:
            return {"list": list(map(tagged, x))}
        if type(x) is dict:
            return {"dict": list(map(tagged, x.items()))}
        if type(x) in kinds:
            return {type(x).__name__: x.name if isinstance(x, enum.Enum) else list(map(tagged, x))}
        if isinstance(x, np.dtype):
            return {"dtype": x.str}
        if isinstance(x, np.ndarray):
            return {"array": [x.dtype.str, x.shape, base64.b64encode(x.tobytes()).decode()]}
        return x.item() if isinstance(x, np.generic) else x

    return json.dumps(tagged(value), separators=(",", ":")).encode()


def loaded(content: bytes, kinds: Kinds) -> Any:
    by_name: dict[str, Any] = {kind.__name__: kind for kind in kinds}

    def built(x: Any) -> Any:
        if type(x) is list:
            return tuple(map(built, x))
        if type(x) is not dict:
            return x
        ((tag, parts),) = x.items()
        if tag == "dtype":
            return np.dtype(parts)
        if tag == "array":
            return np.frombuffer(base64.b64decode(parts[2]), parts[0]).reshape(parts[1])
        if tag in ("list", "dict"):
            return (list if tag == "list" else dict)(map(built, parts))
        return by_name[tag][parts] if isinstance(parts, str) else by_name[tag](*map(built, parts))

    return built(json.loads(content))
