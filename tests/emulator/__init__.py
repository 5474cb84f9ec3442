"""Builds the CUDA kernels' source for the CPU, on top of runtime.h."""

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sysconfig
from functools import cache
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "csrc"
CACHE = HERE.parents[1] / "build" / "emulator"
# Under .ci/sanitize the interpreter has AddressSanitizer preloaded.
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] * (
    "asan" in os.environ.get("LD_PRELOAD", "")
)


def _compiled(suffix, arguments, inputs):
    """The compiler's output, kept under a hash of what went into it."""
    digest = hashlib.sha256(repr(SANITIZE).encode() + b"".join(f.read_bytes() for f in inputs))
    output = CACHE / (digest.hexdigest()[:16] + sysconfig.get_python_version() + suffix)
    if not output.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = output.with_suffix(f".{os.getpid()}")
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        subprocess.run(
            ["g++", "-std=c++17", "-fPIC", *arguments, "-o", draft], check=True, env=plain
        )
        draft.rename(output)
    return output


def build(sources=SOURCES, optimization="-O2"):
    pybind11 = pytest.importorskip("pybind11", reason="the CUDA emulator needs pybind11")
    if not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs g++")
    binding = sources / "cuda" / "module.cpp"
    includes = ["-I", pybind11.get_include(), "-I", sysconfig.get_paths()["include"]]
    headers = [
        sources / "views.h",
        sources / "recurrence.h",
        sources / "casters.h",
        sources / "cuda" / "kernels.h",
    ]
    bound = _compiled(".o", ["-c", "-fvisibility=hidden", *includes, binding], [binding, *headers])
    kernels = [
        "-O1" if SANITIZE else optimization,
        "-fvisibility=hidden",
        *SANITIZE,
        "-include",
        HERE / "runtime.h",
        "-x",
        "c++",
        sources / "cuda" / "kernels.cu",
    ]
    inputs = [
        HERE / "runtime.h",
        *headers,
        sources / "wy_head.h",
        *sorted((sources / "cuda").iterdir()),
    ]
    return _compiled(".so", ["-shared", *kernels, "-x", "none", bound], inputs)


@cache
def module():
    """The emulated torch_subeig._cuda. SUBEIG_EMULATOR names another build of it."""
    spec = importlib.util.spec_from_file_location(
        "_cuda", os.environ.get("SUBEIG_EMULATOR") or build()
    )
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded
