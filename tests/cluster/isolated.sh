#!/usr/bin/env bash
# Runs a command as a node of its own: with private namespaces and cgroups, a bridge and no route out, and the machine's
# files and kernel settings read-only. All that it starts ends with it.
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/../../deploy/local/programs.sh"
export LOCAL_BRIDGE=10.88.0.1
controllers=(blkio cpu cpuacct cpuset devices freezer memory pids systemd)

fail() { echo "$*" >&2; exit 1; }

# Takes a controller, and prints the folder of this process's cgroup.
own_cgroup() {
  echo "/sys/fs/cgroup/$1$(sed -nE "s/^[0-9]+:(name=|.*,)?$1(,.*)?:(.*)/\3/p" /proc/self/cgroup)"
}

clean_up() {
  local group
  for group in "${groups[@]}"; do find "$group" -depth -type d -exec rmdir {} + || true; done
  rm -rf --one-file-system "$NODE"
}

outside() {
  ((EUID == 0)) || fail "The private cluster needs root."
  [[ -d /sys/fs/cgroup/memory ]] || fail "The private cluster needs cgroup v1, as in a machine booted with systemd.unified_cgroup_hierarchy=0."
  groups=()
  NODE=$(mktemp -d /var/tmp/lapse-node.XXXXXX)
  export NODE
  trap clean_up EXIT
  local name group file
  for name in "${controllers[@]}"; do
    group=$(own_cgroup "$name")/${NODE##*/}
    [[ -d $group ]] || { mkdir "$group" && groups+=("$group"); }
    for file in cpuset.cpus cpuset.mems; do [[ ! -e $group/$file ]] || cat "$group/../$file" >"$group/$file"; done
    ln -s "$group" "$NODE/cgroup-$name"
  done
  (
    for group in "${groups[@]}"; do echo "$BASHPID" >"$group/cgroup.procs"; done
    exec unshare --net --mount --pid --ipc --uts --cgroup --fork --kill-child --mount-proc \
      "$(servers_home)/kubernetes/bin/catatonit" -- "$0" --inside "$@"
  )
}

inside() {
  local name path
  hostname node
  ip link set lo up
  ip link add cni0 type bridge
  ip address add "$LOCAL_BRIDGE/16" dev cni0
  ip link set cni0 up

  mount --bind "$NODE" "$NODE"
  chmod 755 "$NODE"
  mkdir "$NODE/cgroup"
  for name in "${controllers[@]}"; do
    mkdir "$NODE/cgroup/$name"
    mount --bind "$NODE/cgroup-$name" "$NODE/cgroup/$name"
  done
  umount --recursive /sys/fs/cgroup
  mount -t sysfs -o ro sysfs /sys 2>/dev/null || mount -o remount,bind,ro /sys
  mount -t tmpfs tmpfs /sys/fs/cgroup
  for name in "${controllers[@]}"; do
    mkdir "/sys/fs/cgroup/$name"
    mount --move "$NODE/cgroup/$name" "/sys/fs/cgroup/$name"
  done

  for path in /run /tmp /var/lib /var/log /dev/shm; do
    install --directory --mode 1777 "$NODE/root$path"
    mount --bind "$NODE/root$path" "$path"
  done
  printf '%s\n' '127.0.0.1 localhost' "$LOCAL_BRIDGE node" >"$NODE/hosts"
  : >"$NODE/resolv.conf"
  for name in hosts resolv.conf; do mount --bind "$NODE/$name" "/etc/$name"; done
  mount -o remount,bind,ro /

  # The kubelet writes these six at its start, and they are the whole machine's. It gets plain files instead.
  mount --bind /proc/sys /proc/sys
  mount --bind /proc/sys/net /proc/sys/net
  for name in vm/overcommit_memory vm/panic_on_oom kernel/panic kernel/panic_on_oops kernel/keys/root_max{keys,bytes}; do
    cat "/proc/sys/$name" >"$NODE/${name##*/}"
    mount --bind "$NODE/${name##*/}" "/proc/sys/$name"
  done
  mount -o remount,bind,ro /proc/sys
  # Only from here on, so that the machine gets none of these mounts.
  mount --make-rshared /
  unset "${!KUBE@}" "${!HELM_@}" {http,https,all,no}_proxy {HTTP,HTTPS,ALL,NO}_PROXY
  HOME=$NODE TMPDIR=/tmp exec "$@"
}

if [[ ${1-} == --inside ]]; then inside "${@:2}"; else outside "$@"; fi
