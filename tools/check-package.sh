#!/usr/bin/env bash
# Usage: check-package.sh wheel|git
#
# Installs a wheel built here, or the last commit, into a new environment, and runs it there.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

if [[ $1 == wheel ]]; then
    rm -rf build dist
    .venv/bin/python -m pip wheel -q --no-deps -w dist .
    rm -rf build
    requirement="$(echo dist/*.whl)[binary]"
else
    # An older pip takes no URL without a host.
    requirement="dolfinx_fraclap[binary] @ git+file://localhost$PWD"
fi
.venv/bin/python -m venv "$folder"
"$folder/bin/python" -m pip install -q -c constraints.txt "$requirement"
PATH="$folder/bin:$PATH" bash tools/check-commands.sh
