#!/usr/bin/env bash
# Runs this checkout on a Python for 64-bit Windows, under Wine, on an x86-64 Linux machine. `make test-windows` uses it.
#
#     tools/wine.sh install              installs that Python and the Windows wheels of the `dev` extra
#     tools/wine.sh compile              builds the C kernels for it, beside their sources
#     tools/wine.sh python ARGUMENTS     runs it, as in: tools/wine.sh python -m restore_cli --version
#
# Everything but the kernels is kept in the folder $WINE_ENV, which is .venv-wine unless it is set.
# `wine` and `micromamba` must be on the PATH.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
environment=$(realpath --canonicalize-missing "${WINE_ENV:-$checkout/.venv-wine}")
windows_python=$environment/python
site_packages=$windows_python/Lib/site-packages
linux_tools=$environment/host
python_version=3.12

export WINEPREFIX=$environment/prefix
export WINEDEBUG=${WINEDEBUG:--all}

require() {
    if ! command -v "$1" >/dev/null; then
        echo "$1 is not on the PATH. $2" >&2
        exit 1
    fi
}

install_environment() {
    if [[ ! -f $windows_python/python.exe ]]; then
        require micromamba "Install it: it fetches conda-forge's build of Python for Windows."
        micromamba create --yes --quiet --channel conda-forge --platform win-64 --prefix "$windows_python" \
            "python=$python_version" pip
    fi
    "${PYTHON:-python3}" -m venv "$linux_tools"
    "$linux_tools/bin/pip" install --quiet --disable-pip-version-check uv ziglang
    # Unlike pip, uv judges conditions such as `sys_platform == "win32"` by the target and not by this machine.
    "$linux_tools/bin/uv" pip install --quiet --target "$site_packages" --python "$linux_tools/bin/python" \
        --python-platform x86_64-pc-windows-msvc --python-version "$python_version" \
        --requirements "$checkout/pyproject.toml" --extra dev

    # Make Wine pose as Windows 10, since this Python does not support Wine's default, Windows 7. The overrides stop
    # Wine from offering to fetch .NET and a browser.
    WINEDLLOVERRIDES="mscoree,mshtml=" wine winecfg -v win10 </dev/null
    cp "$checkout/tools/wine_sitecustomize.py" "$site_packages/sitecustomize.py"
    "$linux_tools/bin/python" -m ziglang cc -target x86_64-windows-gnu -shared "$checkout/tools/wine_random.c" \
        -lbcrypt -o "$windows_python/bcryptprimitives.dll"
}

# The flags are those of setup.py. The compiler is Zig's for Linux, as Zig's for Windows cannot lock files in Wine 8.
compile_kernels() {
    "$linux_tools/bin/python" -m ziglang cc -target x86_64-windows-gnu -shared -mcpu=baseline \
        -O3 -g0 -fno-math-errno -fno-trapping-math -fopenmp-simd \
        -I "$windows_python/include" -L "$windows_python/libs" "$checkout"/restore_cli/kernels/c/*.c -lpython3 \
        -o "$environment/_compiled.pyd"
    mv "$environment/_compiled.pyd" "$checkout/restore_cli/kernels/"
}

run_python() {
    # Microsoft's C and OpenMP libraries come with this Python, and replace Wine's. Wine's C library lacks some
    # functions that NumPy needs, and Wine's OpenMP makes LibRaw decode every raw image as black.
    # Wine's debugger is off, or a crash would wait for someone to close its window.
    export WINEDLLOVERRIDES="ucrtbase,vcomp140=native,builtin;winedbg.exe="
    export PYTHONPATH=Z:$checkout
    # Under Wine, Python cannot start with a Linux file as a standard stream, so all three are pipes. stderr goes
    # through the inner `cat`, and stdout goes by descriptor 3 to the outer one.
    { true | wine "$windows_python/python.exe" "$@" 2>&1 >&3 | cat >&2; } 3>&1 | cat
}

require wine "Install it, on Debian with: apt-get install wine wine64"
case ${1:-} in
    install) install_environment ;;
    compile) compile_kernels ;;
    python) run_python "${@:2}" ;;
    *)
        echo "Usage: $0 install | compile | python ARGUMENTS" >&2
        exit 2
        ;;
esac
