#!/bin/sh
# Runs the Rust tests of wide models and the R tests under valgrind. The argument picks R test files
# by name.
set -eu

valgrind="valgrind --error-exitcode=1 --leak-check=no --suppressions=$(pwd)/tools/valgrind.supp"

# valgrind would not follow testthat into its worker processes.
under_valgrind() {
    TESTTHAT_PARALLEL=false POSTMATCH_MEMCHECK=true POSTMATCH_ODD_INPUTS=40 \
        R -d "$valgrind" --no-echo -f tools/test.R --args "$1"
}

cargo test --release --workspace --locked --manifest-path src/rust/Cargo.toml --test properties \
    --config "target.'cfg(all())'.runner = '$valgrind'" models
if [ $# -gt 0 ]; then
    under_valgrind "$1"
else
    status=0
    under_valgrind '^[a-l]' &
    under_valgrind '^[^a-l]' || status=1
    wait $! || status=1
    exit $status
fi
