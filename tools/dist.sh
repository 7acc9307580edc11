#!/bin/sh
# Builds out/postmatch_<version>.tar.gz, with the crates vendored and their authors credited.
set -eu

stage=$(pwd)/out/stage
rm -rf "$stage"
mkdir -p "$stage/postmatch" "$stage/crates"
tar -cf - --exclude=./out --exclude=./.git --exclude=./src/rust/target . | tar -xf - -C "$stage/postmatch"

cargo vendor --locked --quiet --manifest-path src/rust/Cargo.toml "$stage/crates/vendor" >/dev/null
Rscript tools/credit-crates.R "$stage/crates/vendor" >>"$stage/postmatch/inst/COPYRIGHTS"
tar -cf - -C "$stage/crates" vendor | xz -9 >"$stage/postmatch/src/rust/vendor.tar.xz"

# Building the vignettes installs the package, which can reuse the crates that are compiled.
cd out
POSTMATCH_TARGET_DIR=${CARGO_TARGET_DIR:-} R CMD build --no-manual "$stage/postmatch"
rm -rf "$stage"

for tarball in postmatch_*.tar.gz; do
    bytes=$(wc -c <"$tarball")
    echo "out/$tarball: $bytes bytes"
    [ "$bytes" -lt 5000000 ] || { echo "That is over the limit of 5 MB." >&2; exit 1; }
done
