#!/bin/bash
# UNTRIED: this has never run on a cluster. Adapt the module and the sizes to yours.
#SBATCH --job-name=femda
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --requeue
set -e

module load fenics-dolfinx # with real PETSc, MUMPS and slepc4py
source "$HOME/femda-venv/bin/activate"
export OMP_NUM_THREADS=1

# 16 groups of 4 ranks solve side by side. If the job is killed, the same command goes on from its finished snapshots.
srun femda train plate.py -o plate.h5 --snapshots 256 --groups 16
srun --nodes=1 --ntasks=8 femda estimate plate.h5 readings.csv -o results
