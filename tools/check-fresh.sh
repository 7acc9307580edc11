#!/bin/sh
# Fails if man/, NAMESPACE or the wrappers differ from what `make generate` would write.
set -eu

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R DESCRIPTION NAMESPACE R data man tools "$copy"
(cd "$copy" && Rscript tools/generate.R >log 2>&1) || { cat "$copy/log"; exit 1; }
for part in NAMESPACE R man; do
    diff -r "$part" "$copy/$part" || { echo "$part is stale. Run: make generate" >&2; exit 1; }
done
echo "The generated files are fresh."
