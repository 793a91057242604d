"""The kernels cross-compile for Windows and macOS with Zig's Clang. An install goes on without them if they do not.

CROSS_LINK=1 also optimises and links them, which takes minutes. Nothing here runs on those systems.
"""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from restore_cli import kernels

SOURCES = sorted(Path(kernels.__file__).with_name("c").glob("*.c"))
FLAGS = ["-fopenmp-simd", "-Wall", "-Werror", "-Wno-pass-failed", "-g0", "-fno-sanitize=undefined"]


def zig(*arguments):
    subprocess.run([sys.executable, "-m", "ziglang", *arguments], check=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX Python's headers, and Zig fails under Wine 8")
@pytest.mark.parametrize("target", ["x86_64-windows-gnu", "aarch64-macos", "x86_64-macos"])
def test_the_kernels_compile(target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # This Python's headers stand in for the target's, whose `long` may be shorter.
    shutil.copytree(sysconfig.get_path("include"), "include")
    if "windows" in target:
        config = Path("include/pyconfig.h")
        text = re.sub(r"SIZEOF_LONG 8", "SIZEOF_LONG 4", config.read_text())
        config.write_text(re.sub(r"#define HAVE_(SYS_SELECT|ALLOCA|PTHREAD)_H 1", "", text))
    command = ["cc", "-target", target, *FLAGS, "-isystem", "include"]
    if not os.environ.get("CROSS_LINK"):
        for source in SOURCES:
            zig(*command, "-O0", "-c", source)
        assert len(list(tmp_path.glob("*.o*"))) == len(SOURCES)
        return
    link_flags = ["-undefined", "dynamic_lookup"]
    if "windows" in target:
        # Windows links against an import library, so make one that lists the Python functions which the kernels call.
        names = set(re.findall(r"\bPy[A-Za-z]+_[A-Z][a-z]\w+", SOURCES[0].read_text()))
        used_by_macros = [
            "_Py_NoneStruct",
            "_Py_Dealloc",
            "PyType_GetFlags",
            "PyEval_SaveThread",
            "PyEval_RestoreThread",
        ]
        Path("python3.def").write_text("\n".join(["EXPORTS", *names, *used_by_macros]))
        zig("dlltool", "-m", "i386:x86-64", "-d", "python3.def", "-D", "python3.dll", "-l", "python3.lib")
        link_flags = ["-L.", "-lpython3"]
    zig(*command, "-O3", "-shared", *SOURCES, *link_flags, "-o", "kernels.dll" if "windows" in target else "kernels.so")
    assert b"PyInit__compiled" in next(tmp_path.glob("kernels.[ds]*")).read_bytes()


def test_the_kernels_take_all_their_memory_from_allocate():
    """On Windows `release` is `_aligned_free`, which must not be given a block from malloc or calloc."""
    for header in SOURCES[0].parent.glob("*.h"):
        assert not re.search(r"\b(malloc|calloc|realloc)\(", header.read_text()), header.name


def test_every_use_of_a_posix_only_feature_is_guarded():
    posix_modules = {"fcntl", "resource", "termios", "pwd", "grp", "pty", "tty"}
    posix_names = re.compile(
        r"(os\.(fork|killpg|sched_\w+|posix_\w+|sysconf|p(read|write)|statvfs|gete?[ug]id|f?chown|fchmod|mkfifo|O_NO\w+)"
        r"|signal\.(SIG(HUP|KILL|PIPE|ALRM|USR.|WINCH)|alarm|pthread_\w+)|mmap\.(MADV|MAP|PROT)_\w+)\b"
    )
    for path in Path(kernels.__file__).parents[1].rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        nodes = list(ast.walk(ast.parse(text)))
        # An import in a branch on `sys.platform` counts as checked.
        branches = [node for node in nodes if isinstance(node, ast.If) and "sys.platform" in ast.unparse(node.test)]
        guarded = {node for branch in branches for node in ast.walk(branch)}
        imports = [node for node in nodes if isinstance(node, ast.Import) and node not in guarded]
        assert not posix_modules & {alias.name for node in imports for alias in node.names}, path
        for found in posix_names.finditer(text):
            module, name = found[0].split(".")
            assert f'hasattr({module}, "{name}")' in text, (path, name)
