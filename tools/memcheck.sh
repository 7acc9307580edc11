#!/bin/sh
# Looks for memory faults: every export under gctorture, then the R tests under valgrind.
set -eu

Rscript tools/torture.R
POSTMATCH_MEMCHECK=true POSTMATCH_ODD_INPUTS=40 \
    R -d "valgrind --error-exitcode=1 --leak-check=no --suppressions=$(pwd)/tools/valgrind.supp" \
    --no-echo -f tools/test.R --args "${1:-.}"
