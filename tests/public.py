"""The public interface, by name."""

import inspect
from operator import attrgetter

import torch_subeig


def public():
    found = {
        name: attrgetter(name)(torch_subeig) for name in (*torch_subeig.__all__, "Operator.hessian")
    }
    for module in ("graph", "nn", "pyg", "scipy", "distributed"):
        loaded = getattr(torch_subeig, module)
        found |= {f"{module}.{name}": getattr(loaded, name) for name in loaded.__all__}
    return found


def signature(item):
    """Without annotations. Classes that users do not construct have none."""
    results = torch_subeig.EigResult, torch_subeig.SvdResult, torch_subeig.Info, torch_subeig.Status
    if item in results or (inspect.isclass(item) and issubclass(item, Exception)):
        return ""
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
