#!/usr/bin/env bash
# Install MPI itself and jaxiid's mpi extra into the active Python environment. It needs a C++ compiler.
set -euo pipefail
cd "$(dirname "$0")/.."

# The mpich wheel brings mpicc and mpiexec. A cluster's own MPI is left to serve instead.
command -v mpicc >/dev/null || python -m pip install mpich
PATH="$(python -c 'import sysconfig; print(sysconfig.get_path("scripts"))'):$PATH"

# jaxiid sends only from host memory. An empty CUDA_PATH skips mpi4jax's GPU build, which fails on an nvcc
# that has no headers.
no_cuda=$(mktemp -d)
trap 'rmdir "$no_cuda"' EXIT
CUDA_PATH="$no_cuda" python -m pip install ".[mpi]"
