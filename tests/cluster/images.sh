#!/usr/bin/env bash
# Builds the images for the private cluster, with no Docker engine and no registry: this checkout's, release 0.2's
# and the one that holds a pod's namespaces. The Dockerfile's two base images are made from Debian's packages and
# this machine's Rust. QUICK=1 turns the optimizer off, which takes a third of the time.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=deploy/local/programs.sh
source deploy/local/programs.sh
home=$(servers_home)/images
released=1debac4
mkdir -p "$home/tmp"
# buildah keeps the Dockerfile's cache mounts under TMPDIR.
buildah=(env TMPDIR="$home/tmp" buildah --root "$home/store" --runroot "$home/run" --storage-driver vfs)

# Takes an image's name, what to add to an empty one, and options for `buildah config`.
from_files() {
  local container
  container=$("${buildah[@]}" from scratch)
  "${buildah[@]}" add --quiet "$container" "$2" / >/dev/null
  "${buildah[@]}" config "${@:3}" "$container"
  "${buildah[@]}" commit --quiet --rm "$container" "$1" >/dev/null
}

# Takes an image's name, its PATH, and options for mmdebstrap.
from_debian() {
  ! "${buildah[@]}" inspect --type image "$1" >/dev/null 2>&1 || return 0
  echo "Making a stand-in for $1."
  # shellcheck disable=SC2016
  mmdebstrap --quiet --variant minbase "${@:3}" bookworm "$home/tmp/base.tar" \
    "${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}"
  from_files "$1" "$home/tmp/base.tar" --env "PATH=$2" --env CARGO_HOME=/usr/local/cargo
  rm "$home/tmp/base.tar"
}

# Takes an image's name, and that of its archive.
save() {
  rm -f "$home/$2.tar"
  "${buildah[@]}" push --quiet "$1" "docker-archive:$home/$2.tar:$1"
  "${buildah[@]}" rmi "$1" >/dev/null
}

# Takes a checkout, and the name of the archive.
build() {
  local tag settings=$home/tmp/cargo.toml
  tag=docker.io/library/$(grep -o 'lapse:[0-9.]*' "$1/deploy/Dockerfile")
  : >"$settings"
  [[ -z ${QUICK-} ]] || printf '%s\n' '[profile.release]' 'opt-level = 0' 'lto = "off"' 'codegen-units = 16' >"$settings"
  "${buildah[@]}" build --isolation chroot --pull-never --file "$1/deploy/Dockerfile" --tag "$tag" \
    --volume "$(rustc --print sysroot):/opt/rust:ro" --volume "$settings:/.cargo/config.toml:ro" "$1"
  save "$tag" "$2"
}

path=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
from_debian docker.io/library/debian:bookworm-slim "$path"
from_debian "docker.io/library/$(sed -n 's/^FROM \(rust:[^ ]*\).*/\1/p' deploy/Dockerfile)" "/opt/rust/bin:$path" \
  --include gcc,libc6-dev,make,ca-certificates --customize-hook 'copy-in /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs'

from_files localhost/pause:1 "$(readlink -f "$(servers_home)/kubernetes/bin/catatonit")" --entrypoint '["/catatonit", "-P"]' --user 65535
save localhost/pause:1 pause

if [[ ! -e $home/released.tar ]]; then
  rm -rf "$home/released" && mkdir "$home/released"
  git archive "$released" | tar --extract --directory "$home/released"
  # Only its behaviour matters.
  QUICK=1 build "$home/released" released
fi
build . current
