#!/usr/bin/env bash
# Creates .venv if it is missing, and installs the project with the given extras into it.
# Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=$1

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

has_dolfinx() {
  "$1" -c 'from mpi4py import MPI
import sys, dolfinx
sys.exit(not dolfinx.__version__.startswith("0.11"))' 2>/dev/null
}

candidates() {
  if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
  type -aP python3 python python3.12 python3.13 python3.14 python3.15 || true
  # pyenv's shims fail for versions that are not selected, so look behind them.
  ls -d "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3 2>/dev/null || true
  if command -v uv >/dev/null; then uv python find --no-project '>=3.12' 2>/dev/null || true; fi
}

if ! recent .venv/bin/python; then
  if [ -e .venv ]; then
    echo ".venv holds no working Python of 3.12 or later. Remove it and try again." >&2
    exit 1
  fi
  python="" inherit=""
  while IFS= read -r candidate; do
    recent "$candidate" </dev/null || continue
    if has_dolfinx "$candidate" </dev/null; then python=$candidate inherit=yes; break; fi
    python=${python:-$candidate}
  done < <(candidates)
  if [ -z "$python" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null; then
    uv python install 3.12 && python=$(uv python find --no-project 3.12)
  fi
  if [ -z "$python" ]; then
    echo "Found no Python of 3.12 or later. Install one, or name it: make PYTHON=/path/to/python" >&2
    exit 1
  fi
  echo "Creating .venv with $python"
  "$python" -m venv .venv || { rm -rf .venv; exit 1; }
  if [ -n "$inherit" ]; then
    # Unlike --system-site-packages, this also works where DOLFINx is itself in a venv.
    site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$python" -c 'import site
for folder in site.getsitepackages() + [site.getusersitepackages()]:
    print(f"import site; site.addsitedir({folder!r})")' >"$site/dolfinx_inherited.pth"
    prefix=$("$python" -c 'import sys; print(sys.prefix)')
    # The wheel of mpi4py looks for MPI in the lib folder of the environment that runs it.
    for library in "$prefix"/lib/{libmpi.*,mpich}; do
      if [ -e "$library" ]; then ln -s "$library" .venv/lib/; fi
    done
    if [ -x "$prefix/bin/mpiexec" ]; then
      printf '#!/bin/sh\nexec "%s" "$@"\n' "$prefix/bin/mpiexec" >.venv/bin/mpiexec
      chmod +x .venv/bin/mpiexec
    fi
  fi
fi

has_dolfinx .venv/bin/python || extras=$extras,wheel
.venv/bin/python -m pip install --quiet --editable ".[$extras]"
