"""Pickles name public classes only. Those of earlier releases named private ones, listed here."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

_OPTIONS = "WY Chebyshev Preconditioned"
_OLD_NAMES = {
    "_core.options": f"{_OPTIONS} Davidson",
    "_core.spectrum": "SpectralBounds",
    "_core.target": "Target",
    "_errors": "ConvergenceError ConvergenceWarning GradientWarning",
    "_inputs.operator": "Operator",
    "_inputs.settings": "Settings",
    "_methods.options": _OPTIONS,
    "_methods.spectrum": "Outline",
    "_methods.target": "Target",
    "_refiner": "SubsetEigRefiner",
    "_result": "Diagnosis EigResult Info Status Step SvdResult",
    "_solver.solution": "Memory",
    "_solver.stage": "WarmStart",
}


class _Fields(tuple[Any, ...]):
    """It stands for a private dataclass or named tuple, and only holds what was stored."""

    def __new__(cls, *fields: Any) -> _Fields:
        return super().__new__(cls, fields)


def publish(public: dict[str, Any]) -> None:
    """Give the public classes their public module, and let the old names be found."""
    package = __name__.partition(".")[0]
    for item in public.values():
        if isinstance(item, type):
            item.__module__ = package
    for path, names in _OLD_NAMES.items():
        module = sys.modules.setdefault(f"{package}.{path}", ModuleType(f"{package}.{path}"))
        for name in names.split():
            vars(module).setdefault(name, public.get(name, _Fields))


def migrated_refiner(state: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's refiner held its parsed options and its bounds in private classes."""
    state = dict(state)
    options = dict(vars(state.pop("_settings")))
    k, goal, side, copies = (options.pop(name, None) for name in ("k", "goal", "side", "copies"))
    options["method"] = options["method"] or "auto"
    if copies == 2:
        options["dtype"] = options["dtype"].to_complex()
    if goal is not None and goal.kind == "nearest":
        options |= {"sigma": goal.sigma, "which": {1: "above", -1: "below"}.get(side or 0, "auto")}
    elif goal is not None:
        options["which"] = "largest_magnitude" if goal.kind == "magnitude" else goal.kind
    memory = vars(state.pop("_memory" if "_memory" in state else "_warm_start"))
    bounds = memory.get("bounds") or memory.get("spectrum") or ()
    del state["_layout"]
    return {"_began_cold": False, **state, "k": k, "_options": options, "_bounds": tuple(bounds)}
