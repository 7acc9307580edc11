#!/bin/sh
# Looks for memory faults: every export under gctorture, then the R tests under valgrind. The
# argument picks test files by name.
set -eu

# valgrind would not follow testthat into its worker processes.
under_valgrind() {
    TESTTHAT_PARALLEL=false POSTMATCH_MEMCHECK=true POSTMATCH_ODD_INPUTS=40 \
        R -d "valgrind --error-exitcode=1 --leak-check=no --suppressions=$(pwd)/tools/valgrind.supp" \
        --no-echo -f tools/test.R --args "$1"
}

Rscript tools/torture.R
if [ $# -gt 0 ]; then
    under_valgrind "$1"
else
    status=0
    under_valgrind '^[a-l]' &
    under_valgrind '^[^a-l]' || status=1
    wait $! || status=1
    exit $status
fi
