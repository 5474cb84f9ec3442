"""Drives CMake and Ninja. CMakeLists.txt describes the build."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


def find_nvcc() -> str | None:
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH")]
    named = [os.environ.get("CUDACXX"), *(f"{home}/bin/nvcc" for home in homes if home)]
    places = [*named, "nvcc", "/usr/local/cuda/bin/nvcc"]
    return next(filter(None, (shutil.which(place) for place in places if place)), None)


def setting(name: str) -> str:
    """1 requires a module and 0 leaves it out. Unset, it is built if that is possible."""
    choice = os.environ.get(name, "")
    if choice not in ("", "0", "1"):
        raise SystemExit(f"{name} must be 0, 1 or unset, not {choice!r}.")
    return choice


def extensions() -> list[Extension]:
    cpu, cuda = setting("TORCH_SUBEIG_CPU"), setting("TORCH_SUBEIG_CUDA")
    if cuda == "1" and not find_nvcc():
        raise SystemExit("TORCH_SUBEIG_CUDA=1, but nvcc was not found. Set CUDA_HOME or CUDACXX.")
    choices = {"_cpu": cpu, "_cuda": cuda if find_nvcc() else "0"}
    return [
        Extension(f"torch_subeig.{name}", [], optional=choice != "1")
        for name, choice in choices.items()
        if choice != "0"
    ]


class CMakeBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        target = extension.name.rpartition(".")[2]
        output = Path(self.get_ext_fullpath(extension.name)).resolve()
        folder = Path(self.build_temp).resolve() / target
        # An isolated build's tools are gone by the next one, so a cached configuration is stale.
        configure = ["cmake", "--fresh", "-S", ROOT, "-B", folder, "-G", "Ninja"]
        configure += [
            "-DCMAKE_BUILD_TYPE=Release",
            f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={output.parent}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
        ]
        if target == "_cuda":
            configure += ["-DSUBEIG_CUDA=ON", f"-DCMAKE_CUDA_COMPILER={find_nvcc()}"]
        try:
            subprocess.run(configure, check=True)
            subprocess.run(["cmake", "--build", folder, "--target", target], check=True)
        except (subprocess.CalledProcessError, OSError):
            if not extension.optional:
                raise
            output.unlink(missing_ok=True)
            self.failed.append(target[1:].upper())

    def run(self) -> None:
        self.failed: list[str] = []
        super().run()
        if self.failed:
            self.warn(
                f"torch_subeig: the {' and '.join(self.failed)} kernels failed to build, so the "
                f"slower reference kernels serve. TORCH_SUBEIG_{self.failed[0]}=1 forbids that."
            )


setup(ext_modules=extensions(), cmdclass={"build_ext": CMakeBuild})
