# Sourced by the scripts that build or check other platforms. They need x86-64 Debian or Ubuntu, and micromamba.
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
command -v micromamba >/dev/null || { echo "This needs micromamba." >&2; exit 1; }

# TUFLP_GPU_TOOLS names a folder in which to keep the toolchains from run to run.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export TUFLP_GPU_TOOLS=${TUFLP_GPU_TOOLS:-$scratch/tools}
tools=$TUFLP_GPU_TOOLS
export UV_CACHE_DIR=$tools/uv-cache UV_LINK_MODE=copy

# install_packages PACKAGE...
install_packages() {
    dpkg -s "$@" >/dev/null 2>&1 && return
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# conda_env FOLDER PLATFORM ARGUMENT...: the arguments are those of `micromamba create`.
conda_env() {
    [ -d "$1/conda-meta" ] && return
    rm -rf "$1"  # what a failed attempt left
    CONDA_OVERRIDE_GLIBC=2.28 micromamba create -y -r "$tools/mamba" -p "$1" --platform "$2" -c conda-forge "${@:3}" \
        >"$scratch/conda.log" 2>&1 || { cat "$scratch/conda.log" >&2; exit 1; }
}

step() { echo "== after $SECONDS s: $*"; }

conda_env "$tools/build" linux-64 uv ninja patchelf
PATH=$tools/build/bin:$PATH
