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
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda"]
    places = [os.environ.get("CUDACXX"), "nvcc", *(f"{home}/bin/nvcc" for home in homes if home)]
    return next(filter(None, (shutil.which(place) for place in places if place)), None)


def extensions() -> list[Extension]:
    choice = os.environ.get("TORCH_SUBEIG_CUDA", "")
    if choice not in ("", "0", "1"):
        raise SystemExit(f"TORCH_SUBEIG_CUDA must be 0, 1 or unset, not {choice!r}.")
    if choice == "1" and not find_nvcc():
        raise SystemExit("TORCH_SUBEIG_CUDA=1, but nvcc was not found. Set CUDA_HOME or CUDACXX.")
    found = [Extension("torch_subeig._cpu", [])]
    if choice != "0" and find_nvcc():
        found.append(Extension("torch_subeig._cuda", [], optional=choice != "1"))
    return found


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
        except subprocess.CalledProcessError:
            if not extension.optional:
                raise
            output.unlink(missing_ok=True)
            self.warn(
                "torch_subeig: the CUDA kernels failed to build. The CPU kernels are installed, "
                "and CUDA tensors will use the reference kernels. TORCH_SUBEIG_CUDA=1 forbids that."
            )


setup(ext_modules=extensions(), cmdclass={"build_ext": CMakeBuild})
