"""Finding `jgibbs.models` in a clone where Git wrote its link as a text file, as it does on Windows."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent


class _ModelsFinder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if name == "jgibbs.models" else None


def follow_link_to_models() -> None:
    if (_PACKAGE / "models").is_file():
        sys.meta_path.insert(0, _ModelsFinder())
