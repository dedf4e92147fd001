#!/bin/sh
# Makes .venv, with pip in it, from whatever this machine has. An argument names the Python to use.
set -eu

is_new_enough() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

for python in ${1:-python3 python3.13 python3.12 python3.11 python}; do
    is_new_enough "$python" || continue
    "$python" -m venv .venv >/dev/null 2>&1 && exit 0
    # Debian and Ubuntu ship Python without the module that puts pip into a new environment.
    "$python" -m venv --without-pip .venv 2>/dev/null &&
        "$python" -m pip --python .venv/bin/python install --quiet pip 2>/dev/null && exit 0
done

if command -v uv >/dev/null; then
    exec uv venv --seed --allow-existing --python '>=3.11' .venv
fi

echo "BayesBOLD needs Python 3.11 or later with its venv module, or else uv." >&2
echo "On Debian or Ubuntu: sudo apt install python3-venv" >&2
exit 1
