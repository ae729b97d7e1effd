#!/bin/sh
# Build .venv from the pinned versions, unless it is up to date. Set PYTHON to choose the Python.
set -eu
cd "$(dirname "$0")/.."

wanted=$(cat requirements.lock pyproject.toml | cksum)$(pwd)
[ "$(cat .venv/installed 2>/dev/null)" = "$wanted" ] && .venv/bin/python -c '' && exit 0

# Each candidate is run, because a name on PATH may be a pyenv shim that fails.
usable() {
    "$1" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        usable "$PYTHON" && echo "$PYTHON"
        return
    fi
    versions=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")/versions
    for python in python3.12 python3.13 python3 python \
        "$versions"/3.1[2-9]*/bin/python python3.14 /usr/bin/python3; do
        usable "$python" && echo "$python" && return
    done
    return 1
}

if ! usable .venv/bin/python || [ ! -x .venv/bin/pip ] || [ -n "${PYTHON:-}" ]; then
    python=$(find_python) || {
        echo "rainfield needs Python 3.12 or newer with its venv module, and found none." >&2
        echo "Install one, or name it: make demo PYTHON=/path/to/python3.12" >&2
        exit 1
    }
    echo "Building .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

echo "Installing the pinned packages"
if ! .venv/bin/python -m pip install --quiet -r requirements.lock ||
    ! .venv/bin/python -m pip install --quiet --no-deps --editable .; then
    echo "The installation failed: see pip's message above. Check the network, or try" >&2
    echo "Python 3.12 or 3.13, for which every pinned package has a wheel." >&2
    exit 1
fi
printf %s "$wanted" >.venv/installed
