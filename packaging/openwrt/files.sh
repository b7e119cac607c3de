# shellcheck shell=bash disable=SC2034,SC2154 # It shares variables with common.sh and with its users.
# What the ipk and the apk share. Source it after common.sh.

# OpenWrt's name for the commonest processors that each build runs on.
declare -A commonest=(
  [x86_64]=x86_64
  [aarch64]=aarch64_cortex-a53
  [armv7]=arm_cortex-a7_neon-vfpv4
  [mipsel]=mipsel_24kc
  [mips]=mips_24kc
)
# The service's user and group, each with its id.
account=awalad=276:awalad=276
config_file=/etc/awalad/awalad.toml

# Takes the names of router builds.
build_binaries() {
  check_router_names "$@"
  if [[ -z ${PREBUILT:-} ]]; then
    packaging/static "$@"
  elif (($# > 1)); then
    fail "PREBUILT is one binary, so name its one architecture"
  fi
}

# Takes the name of a router build, and the folder to put its files under.
stage_openwrt() {
  local name=$1 root=$2
  install -Dm 755 "${PREBUILT:-$out/awalad-$version-$name}" "$root/usr/bin/awalad"
  install -Dm 755 packaging/openwrt/awalad.init "$root/etc/init.d/awalad"
  install -Dm 644 packaging/openwrt/awalad.toml "$root$config_file"
  install -Dm 644 -t "$root/usr/share/awalad" config/router.toml LICENSE-MIT
  # What a firmware upgrade carries over.
  printf '%s\n' /etc/awalad/ /srv/awalad/{keys/,messages/,parcels/,awalad.db,awalad.db-wal,tls-key.pem,tls-certificate.pem,tunnel-client-token} |
    install -Dm 644 /dev/stdin "$root/lib/upgrade/keep.d/awalad"
}
