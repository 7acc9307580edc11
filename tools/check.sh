#!/bin/sh
# Runs R CMD check --as-cran on the given tarball in out/, and fails on an error or a warning.
set -eu

cd out
# These two checks need the network. The crates come from the tarball alone.
export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false CARGO_NET_OFFLINE=true
unset R_LIBS CARGO_TARGET_DIR
R CMD check --as-cran --no-manual "$1"

log=postmatch.Rcheck/00check.log
if grep -q '^Status:.*\(ERROR\|WARNING\)' $log; then
    exit 1
fi
# The analysis of the R code reports only a note, and stands in for a type check.
grep -q 'checking R code for possible problems.* OK' $log
