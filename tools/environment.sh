#!/usr/bin/env bash
# Makes .venv, unless it is up to date.
#
# If the active Python has DOLFINx, .venv is a thin layer that sees its packages and adds only what
# is missing, so that environment is used and never changed. Otherwise .venv gets the binary stack.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "error: $*" >&2; exit 1; }

active_dolfinx() {
    local python
    for python in python3 python; do
        "$python" -c '
import importlib.util, os, sys
ours = os.path.realpath(sys.prefix) == os.path.realpath(".venv")
if ours or importlib.util.find_spec("dolfinx") is None:
    sys.exit(1)
print(sys.executable)' 2>/dev/null && return
    done
    return 1
}

# Each candidate is run, since a pyenv shim can exist and still fail.
recent_python() {
    local python
    for python in python3.12 python3.13 python3 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
        "$HOME"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3; do
        "$python" -c '
import ensurepip, sys
if sys.version_info < (3, 12):
    sys.exit(1)
print(sys.executable)' 2>/dev/null && return
    done
    return 1
}

base=$(active_dolfinx) || base=binary
wanted="$base $PWD $(cat pyproject.toml constraints.txt | cksum)"
made=$(cat .venv/made-from 2>/dev/null) || made=
# With .venv first on the path, activated or not, the environment below it is hidden.
if [[ -n $made && $(dirname "$(command -v python3)") -ef .venv/bin ]]; then
    base=${made%% *}
    wanted="$base ${wanted#* }"
fi
[[ $made == "$wanted" ]] && .venv/bin/python -c '' 2>/dev/null && exit

if [[ $base == binary ]]; then
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "the binary DOLFINx is for Linux x86-64. Activate a conda or Spack DOLFINx instead."
    python=$(recent_python) ||
        fail "no Python 3.12 or later with the venv module was found. Install one, or activate" \
            "an environment that has DOLFINx."
    echo "Making .venv with $python and the binary DOLFINx"
    [[ $python == "$PWD"/.venv/* ]] || "$python" -m venv --clear .venv
    .venv/bin/python -m pip install -q -c constraints.txt -e ".[binary,test,lint,docs]"
else
    echo "Making .venv on top of the DOLFINx environment of $base"
    "$base" -m venv --clear .venv
    # --system-site-packages would miss the packages of a base that is itself a venv.
    layer=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$base" -c '
import site
for folder in site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")' > "$layer/base-environment.pth"
    # Some stacks look for their libraries and launcher beside the running Python.
    prefix=$("$base" -c 'import sys; print(sys.prefix)')
    for file in "$prefix"/bin/{mpiexec,hydra_pmi_proxy} "$prefix"/lib/{libmpi*,libgmsh*}; do
        [[ ! -e $file ]] || ln -s "$file" ".venv/${file#"$prefix"/}"
    done
    .venv/bin/python -m pip install -q -e ".[test,lint,docs]"
fi

.venv/bin/python -c '
import sys
try:
    from dolfinx_fraclap._support.stack import import_gmsh, missing_compiler_advice
    import_gmsh()
except ImportError as error:
    sys.exit(f"error: {error}")
sys.exit(missing_compiler_advice())'
echo "$wanted" > .venv/made-from
