"""Writes docs/api.md from the docstrings: ``python docs/make_api.py``."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch_subeig

FIRST = ["refine", "eigsh", "svds", "Operator", "Operator.hessian", "EigResult", "Info", "Status"]
FIRST += ["WY", "Chebyshev", "Davidson", "Preconditioned"]


def public() -> dict[str, Any]:
    """Everything that users may rely on, by its name under torch_subeig."""
    names = FIRST + sorted(set(torch_subeig.__all__) - set(FIRST))
    found = {name: attrgetter(name)(torch_subeig) for name in names}
    for module in ("graph", "nn", "pyg", "scipy", "distributed"):
        loaded = getattr(torch_subeig, module)
        found |= {f"{module}.{name}": getattr(loaded, name) for name in loaded.__all__}
    return found


def signature(item: Any) -> str:
    """Without annotations. Classes that users do not construct have none."""
    if item in (
        torch_subeig.EigResult,
        torch_subeig.SvdResult,
        torch_subeig.Info,
        torch_subeig.Status,
    ):
        return ""
    if inspect.isclass(item) and issubclass(item, Exception):
        return ""
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def markdown(docstring: str) -> str:
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif title in ("Args:", "Attributes:"):
            paragraph = re.sub(r"^    (\w+):", r"- `\1`:", body, flags=re.M).replace(" " * 8, "  ")
        elif title == "Returns:":
            paragraph = "Returns: " + inspect.cleandoc(body)
        paragraphs.append(re.sub(r"(?<!`)``(?!`)", "`", paragraph))
    return "\n\n".join(paragraphs)


def page() -> str:
    parts = ["# API", "Made from the docstrings by `python docs/make_api.py`."]
    for name, item in public().items():
        parts.append(f"## {name}")
        if signature(item):
            parts.append(f"`{name}{signature(item)}`")
        parts.append(markdown(inspect.getdoc(item) or ""))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
