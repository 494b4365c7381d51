"""The modules of the first release that have moved, so that programs which import from them keep working."""

import enum
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the one that holds its names now.
_HOMES = {
    "calibration": "api.calibration",
    "cli.case": "cli.config.case",
    "compilation": "jax_tools.compilation",
    "execution": "runtime.execution",
    "field": "api.field",
    "job": "runtime.job",
    "methods.backward": "scheme.forward_paths",
    "model.derivatives": "jax_tools.derivatives",
    "model.draws": "jax_tools.draws",
    "model.fusion": "jax_tools.fusion",
    "model.sample": "jax_tools.sample",
    "model.tracing": "jax_tools.tracing",
    "planning": "runtime.planning",
    "point": "api.solve",
    "tolerance": "api.tolerance",
}
# Names that went to another module than the rest of theirs.
_STRAYS = {"model.fusion": {"product": "jax_tools.folds"}}
_RENAMED = {
    "Progress": "ProgressCallback",
    "Trail": "ForwardPaths",
    "frozen": "stop_gradient",
    "keep": "where_rows",
    "once": "fusion_barrier",
    "refuse": "refuse_derivative",
}
# The streams of random numbers, under their old names.
_STREAMS = "PATHS STARTS BIRTHS FIRST_LEG SURVEY SURVEY_STARTS PILOT PILOT_STARTS PILOT_BIRTHS LEARNING FIELD"


class _Importer:
    """A finder and a loader. Python asks it last, so it cannot hide a real module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        own = module.__name__.partition(".")[2]
        names = _names_in(_HOMES[own]) | {a: _names_in(home)[a] for a, home in _STRAYS.get(own, {}).items()}
        found = {name: value for name, value in names.items() if not name.startswith("_")}
        found |= {old: names[new] for old, new in _RENAMED.items() if new in names}
        if "Use" in found:
            found["Use"] = enum.IntEnum("Use", _STREAMS, start=0, module=module.__name__)
        vars(module).update(found)


def _names_in(home: str) -> dict[str, Any]:
    return vars(importlib.import_module("." + home, __package__))


def install() -> None:
    sys.meta_path.append(_Importer())
