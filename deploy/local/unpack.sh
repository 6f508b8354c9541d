#!/usr/bin/env bash
# Unpacks servers that the system doesn't have, for SERVERS (see programs.sh). It needs no root, and
# changes nothing outside its own folder.
#   unpack.sh postgresql-14|postgresql-18|postgresql-timescale|rabbitmq-4.0|rabbitmq-4.3|valkey|pgbouncer|minio|seaweedfs|kubernetes ...
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/programs.sh"
umask 022
home=$(servers_home)
mkdir -p "$home"
[[ -O $home && ! -L $home ]] || { echo "$home belongs to somebody else." >&2; exit 1; }

fail() { echo "$*" >&2; exit 1; }

# Takes a Debian suite and packages, and extracts them into root/, with all that they depend on.
from_debian() {
  local state=$home/apt-$1 mirror=${DEBIAN_MIRROR-} package
  # shellcheck disable=SC2016
  [[ -n $mirror ]] || mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  [[ -n $mirror ]] || fail "Please run apt-get update or, if this is not Debian, set DEBIAN_MIRROR."
  mkdir -p "$state"/{lists/partial,parts} cache/archives/partial root/usr/{bin,sbin,lib}
  : >"$state/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$state/sources.list"
  local apt=(apt-get -qq -o "Dir::State::lists=$state/lists" -o "Dir::State::status=$state/status"
    -o "Dir::Cache=$PWD/cache" -o "Dir::Etc::sourcelist=$state/sources.list"
    -o "Dir::Etc::sourceparts=$state/parts" -o Debug::NoLocking=true)
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends "${@:2}" >/dev/null
  for package in cache/archives/*.deb; do dpkg-deb --extract "$package" root; done
  rm -r cache
}

from_conda_forge() {
  command -v micromamba >/dev/null || fail "No Debian suite has $1. Please install micromamba, for conda-forge's build."
  micromamba create --quiet --yes --root-prefix "$PWD/cache" --prefix "$PWD/root" --override-channels --channel conda-forge "$@"
  rm -r cache
}

# Has each program start with the C library that came with it, which is newer than the system's.
relocate() {
  local libraries=("$PWD"/root/usr/lib/*-linux-gnu) loader program
  loader=$(find "${libraries[0]}" -maxdepth 1 -name 'ld-linux*' -print -quit)
  for program in "$@"; do
    [[ ! -L $program && $(head -c 4 "$program") == $'\x7fELF' ]] || continue
    mv "$program" "$program.elf"
    # shellcheck disable=SC2016
    printf '#!/bin/sh\nexec "%s" --library-path "%s" --argv0 "$0" "%s" "$@"\n' \
      "$loader" "${libraries[0]}" "$PWD/$program.elf" >"$program"
    chmod +x "$program"
  done
}

expose() { ln --symbolic --relative --force "$@" bin; }

unpack_rabbitmq() {
  local erlang=root/usr/lib/erlang
  from_debian "$2" rabbitmq-server
  compgen -G "root/usr/lib/rabbitmq/lib/rabbitmq_server-$1.*" >/dev/null ||
    echo "Debian $2 has moved on from RabbitMQ $1, so this is" root/usr/lib/rabbitmq/lib/* >&2
  sed --in-place --follow-symlinks "s|=/usr/lib/erlang|=$PWD/$erlang|" "$erlang"/{,erts-*/}bin/erl
  relocate "$erlang"/{,erts-*/,lib/*/priv/}bin/*
  expose "$erlang"/bin/{erl,escript} root/usr/lib/rabbitmq/lib/*/sbin/*
}

unpack_postgresql_18() {
  from_debian sid "$1"
  relocate root/usr/lib/postgresql/18/bin/*
  expose root/usr/lib/postgresql/18/bin/{initdb,postgres,pg_*,psql}
}

unpack() {
  case $1 in
    postgresql-14)
      from_conda_forge postgresql=14
      expose root/bin/{initdb,postgres,pg_*,psql}
      ;;
    postgresql-18) unpack_postgresql_18 postgresql-18 ;;
    postgresql-timescale) unpack_postgresql_18 postgresql-18-timescaledb ;;
    rabbitmq-4.0) unpack_rabbitmq 4.0 trixie ;;
    rabbitmq-4.3) unpack_rabbitmq 4.3 sid ;;
    valkey)
      from_debian sid valkey-server
      relocate root/usr/bin/valkey-*
      ln --symbolic ../root/usr/bin/valkey-server bin/redis-server
      ;;
    pgbouncer)
      from_debian sid pgbouncer
      relocate root/usr/sbin/pgbouncer
      expose root/usr/sbin/pgbouncer
      ;;
    minio)
      from_conda_forge minio-server
      expose root/bin/minio
      ;;
    seaweedfs)
      from_conda_forge seaweedfs
      expose root/bin/weed
      ;;
    kubernetes)
      from_conda_forge kubernetes-{server,node,client}=1.34 kubernetes-helm=4 etcd
      # Installing these would start a containerd of the machine's own, or replace Docker's.
      apt-get -qq download containerd runc containernetworking-plugins catatonit
      for package in *.deb; do dpkg-deb --extract "$package" root && rm "$package"; done
      expose root/bin/{kube*,helm,etcd} root/usr/bin/{containerd*,ctr,catatonit} root/usr/sbin/runc
      ;;
    *) fail "There is no server $1: see $0." ;;
  esac
}

for name in "$@"; do
  [[ $name =~ ^[a-z][a-z0-9.-]*$ ]] || fail "There is no server $name: see $0."
  [[ ! -e $home/$name/is-whole ]] || continue
  echo "Unpacking $name into $home."
  rm -rf "${home:?}/$name" && mkdir -p "$home/$name/bin"
  (
    cd "$home/$name"
    unpack "$name"
    touch is-whole
  )
done
