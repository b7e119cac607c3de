# shellcheck shell=bash disable=SC2034 # The scripts that source this use its variables.
# What the packaging scripts share. They source it, and then run in the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
umask 022

target_dir=$(realpath -m "${CARGO_TARGET_DIR:-target}")
out=$target_dir/packages
mkdir -p "$out"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
# Raise it to package the same version again.
revision=${REVISION:-1}

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# Takes pairs of a program and the Debian package that has it.
need() {
  while (($#)); do
    command -v "$1" >/dev/null || fail "$1 is missing; on Debian, run: apt-get install $2"
    shift 2
  done
}

# The short name, and the Rust target, of each router build.
declare -A router_targets=(
  [x86_64]=x86_64-unknown-linux-musl
  [aarch64]=aarch64-unknown-linux-musl
  [armv7]=armv7-unknown-linux-musleabihf
  [mipsel]=mipsel-unknown-linux-musl
  [mips]=mips-unknown-linux-musl
)

check_router_names() {
  local name
  for name; do
    [[ -v router_targets[$name] ]] || fail "choose from: ${!router_targets[*]}"
  done
}

maintainer=${MAINTAINER:-The awalad maintainers <maintainers@awalad.example>}
summary="gateway for the Awala network"
description="Awala carries apps' end-to-end encrypted parcels whether or not the Internet is
there. awalad is a private gateway for it: apps register with it, and it
carries their parcels over the Internet, by courier or on a USB stick. It can
also be an Internet gateway. It never loses a parcel that it has accepted."

# Puts what the deb and the rpm share under $1, with the units in $2.
stage() {
  local root=$1 units=$1/$2 binary=$target_dir/release/awalad
  cargo build --locked --release
  install -Dm 755 "$binary" "$root/usr/bin/awalad"
  install -Dm 644 config/awalad.toml "$root/etc/awalad/awalad.toml"
  install -Dm 644 -t "$units" systemd/awalad.service systemd/awalad.socket
  install -Dm 644 systemd/awalad.sysusers "$root/usr/lib/sysusers.d/awalad.conf"
  install -Dm 644 -t "$root/usr/share/doc/awalad" docs/*.md
  install -Dm 644 -t "$root/usr/share/doc/awalad/pictures" docs/pictures/*.png
  install -Dm 644 -t "$root/usr/share/doc/awalad/examples" config/*.toml systemd/examples/*
  "$binary" manuals "$root/usr/share"
  gzip -9n "$root"/usr/share/man/man1/*
}

report() {
  echo "$1: $(stat -c %s "$1") bytes"
}
