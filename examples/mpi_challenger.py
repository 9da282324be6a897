"""The Challenger example over MPI ranks. Every rank makes the same call, and gets the same result.

usage: mpiexec -n 2 python -m mpi4py examples/mpi_challenger.py

`-m mpi4py` ends all ranks if one raises outside jaxiid, where jaxiid cannot tell the others.
"""

from challenger import INIT, logdensity
from mpi4py import MPI

import jaxiid

if __name__ == "__main__":
    result = jaxiid.sample(logdensity, INIT, num_draws=1_000_000, seed=0, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(f"On {MPI.COMM_WORLD.size} ranks:", result.report, result.summary(), sep="\n\n")
