"""Builds the C kernels. All else about the package is in pyproject.toml."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FOLDER = Path("restore_cli/kernels/c")
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if sys.platform == "win32":
            self.build_with_zig(extension)
            return
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor() as pool:
                return list(pool.map(lambda source: compile_in_turn([source], **options)[0], sources))

        self.compiler.compile = compile_at_once
        super().build_extension(extension)

    def build_with_zig(self, extension: Extension) -> None:
        """Microsoft's compiler has no vector types. Zig's is Clang, and pip can install it."""
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        folders = [f"-I{each}" for each in self.include_dirs] + [f"-L{each}" for each in self.library_dirs]
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-mcpu=baseline", *FLAGS, *folders]
        if subprocess.run([*command, *extension.sources, "-lpython3", "-o", output]).returncode:
            raise CompileError("Zig could not compile the kernels")


KERNELS = Extension(
    "restore_cli.kernels._compiled",
    sorted((path.as_posix() for path in FOLDER.glob("*.c")), reverse=True),  # the slow ones first
    depends=[path.as_posix() for path in FOLDER.glob("*.h")],
    extra_compile_args=[*FLAGS, "-pthread"],
    extra_link_args=["-pthread"],
    py_limited_api=True,
    optional=True,  # without a compiler the install succeeds, and the NumPy twins serve
)
setup(ext_modules=[KERNELS], cmdclass={"build_ext": BuildKernels})
