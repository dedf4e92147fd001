#!/usr/bin/env bash
#SBATCH --job-name=bayesbold
#SBATCH --cpus-per-task=2
#SBATCH --mem=3G
#SBATCH --time=00:30:00
# One subject for each task of the array. For 20 subjects:
#   sbatch --array=0-19 examples/job-array.sh BIDS_DIR OUT_DIR [options]
set -euo pipefail

bids_dir=$1 out_dir=$2
shift 2
subjects=("$bids_dir"/sub-*/)
subject=$(basename "${subjects[SLURM_ARRAY_TASK_ID]}")
bayesbold "$bids_dir" "$out_dir" participant --participant-label "$subject" --nprocs "$SLURM_CPUS_PER_TASK" "$@"
