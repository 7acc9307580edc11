#!/bin/sh
# Prints the paths of a cargo and a rustc that can build the package, one a line, or fails with what
# to do. The check and the build both ask here, so that they agree. The argument, if any, is a
# target triple whose standard library must be installed.
set -eu

triple=${1:-}
oldest=$(sed -n 's/.*rustc (>= \([0-9.]*\)).*/\1/p' "$(dirname "$0")/../DESCRIPTION")
problem=""
lacks_target=""

# The first problem is the one to report, as it is that of the tool that the user would run.
is_new_enough() {
    report=$("$1" --version 2>/dev/null | tr -d '\r')
    version=$(echo "$report" | sed -n 's/^[a-z]* \([0-9]*\.[0-9]*\).*/\1/p')
    if [ -z "$version" ]; then
        problem=${problem:-"$1 does not run"}
        return 1
    fi
    lowest=$(printf '%s\n' "$oldest" "$version" | sort -t . -k 1,1n -k 2,2n | sed -n 1p)
    if [ "$lowest" != "$oldest" ]; then
        problem=${problem:-"$report at $1 is too old"}
        return 1
    fi
}

has_target() {
    [ -z "$triple" ] ||
        [ -d "$("$1" --print target-libdir --target "$triple" 2>/dev/null | tr -d '\r')" ]
}

# Ends the script if the folder's cargo will do. Left alone, cargo would call the first rustc on the
# PATH, which may belong to an older installation than the one beside it.
try_folder() {
    cargo=$1/cargo
    [ -f "$cargo" ] || [ -f "$cargo.exe" ] || return 0
    rustc=$1/rustc
    [ -f "$rustc" ] || [ -f "$rustc.exe" ] || rustc=$(command -v rustc || echo rustc)
    rustc=${RUSTC:-$rustc}
    is_new_enough "$cargo" && is_new_enough "$rustc" || return 0
    if has_target "$rustc"; then
        echo "Using $("$cargo" --version) and $("$rustc" --version), from $1" >&2
        printf '%s\n' "$cargo" "$rustc"
        exit 0
    fi
    lacks_target=yes
}

folders=$PATH:
while [ -n "$folders" ]; do
    try_folder "${folders%%:*}"
    folders=${folders#*:}
done
# On Windows R sets HOME to Documents, and rustup installs under USERPROFILE.
for home in "${CARGO_HOME:-}" "${HOME:+$HOME/.cargo}" "${USERPROFILE:+$USERPROFILE/.cargo}"; do
    [ -z "$home" ] || try_folder "$home/bin"
done

if [ -n "$lacks_target" ]; then
    problem="your Rust lacks the target $triple"
    remedy="Run \`rustup target add $triple\`."
else
    remedy="Install Rust $oldest or newer with rustup (https://rustup.rs), or run \`rustup update\`
if you have it."
fi
printf '\npostmatch is partly written in Rust, and %s.\n%s Then install postmatch again.\n\n' \
    "${problem:-cargo was not found}" "$remedy" >&2
exit 1
