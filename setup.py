"""Build the C kernels in restore_cli/kernels/c. Everything else about the package is in pyproject.toml."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FOLDER = Path("restore_cli/kernels/c")
FLAGS = [  # tools/wine.sh has a copy of these, which must be kept the same
    "-O3",
    "-g0",  # no debugging information
    "-fno-math-errno",  # lets square roots vectorise
    "-fno-trapping-math",  # lets a loop compute both sides of a condition, and so vectorise
    "-fopenmp-simd",  # obeys `#pragma omp simd`, without an OpenMP library
]


class BuildKernels(build_ext):
    """A `build_ext` command that compiles the source files in parallel, and that uses Zig on Windows."""

    def build_extension(self, extension: Extension) -> None:
        """Compile and link the extension. Setuptools itself would compile its files one after another."""
        if sys.platform == "win32":
            self.build_with_zig(extension)
            return
        compile_serially = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
            """Compile each source file in a thread of its own, and return the paths of the object files."""
            with ThreadPoolExecutor() as pool:
                return list(pool.map(lambda source: compile_serially([source], **options)[0], sources))

        self.compiler.compile = compile_in_parallel
        super().build_extension(extension)

    def build_with_zig(self, extension: Extension) -> None:
        """Build with the Clang of the `ziglang` package, because Microsoft's compiler lacks GCC's vector types."""
        output = Path(self.get_ext_fullpath(extension.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        search_paths = [f"-I{each}" for each in self.include_dirs] + [f"-L{each}" for each in self.library_dirs]
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-mcpu=baseline", *FLAGS, *search_paths]
        result = subprocess.run([*command, *extension.sources, "-lpython3", "-o", output])
        if result.returncode != 0:
            raise CompileError("Zig could not compile the kernels")


KERNELS = Extension(
    "restore_cli.kernels._compiled",
    # In reverse order, so that the files that are slowest to compile, target_*.c, start first.
    sources=sorted((path.as_posix() for path in FOLDER.glob("*.c")), reverse=True),
    depends=[path.as_posix() for path in FOLDER.glob("*.h")],
    extra_compile_args=[*FLAGS, "-pthread"],
    extra_link_args=["-pthread"],
    py_limited_api=True,
    optional=True,  # without a compiler the install succeeds, and NumPy versions of the kernels run instead
)
setup(ext_modules=[KERNELS], cmdclass={"build_ext": BuildKernels})
