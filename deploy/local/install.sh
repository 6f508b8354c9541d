#!/usr/bin/env bash
# Installs what is missing for each purpose: build, services, tests, validators, lint, bench, unpacking or cluster.
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/programs.sh"

has() { command -v "$1" >/dev/null; }

# It has had a package of its own since Debian 13.
promtool_package() { if apt-cache show promtool >/dev/null 2>&1; then echo promtool; else echo prometheus; fi; }

missing=() python_sets=()
wants_validators=false
for purpose in "$@"; do
  case $purpose in
    build)
      { has cc && echo '#include <stdlib.h>' | cc -E - >/dev/null 2>&1; } || missing+=(gcc libc6-dev)
      ;;
    services)
      [[ -n $(system_postgres_bin) ]] || missing+=(postgresql)
      [[ -n $(SERVERS='' rabbitmq_server) ]] || missing+=(rabbitmq-server)
      has redis-server || missing+=(redis-server)
      has openssl || missing+=(openssl)
      ;;
    tests | bench) python_sets+=("$purpose") ;;
    validators)
      has chromium || missing+=(chromium)
      has promtool || missing+=("$(promtool_package)")
      has npm || missing+=(nodejs npm)
      python_sets+=(validators)
      wants_validators=true
      ;;
    lint)
      has shellcheck || missing+=(shellcheck)
      python_sets+=(lint)
      if ! { cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1; then
        echo "Installing rustfmt and clippy with rustup."
        rustup component add rustfmt clippy
      fi
      ;;
    unpacking)
      [[ -f /usr/share/keyrings/debian-archive-keyring.gpg ]] || missing+=(debian-archive-keyring)
      # They say where Debian's mirror is.
      [[ -n $(apt-get indextargets) ]] || missing+=(debian-archive-keyring)
      ;;
    cluster)
      has buildah || missing+=(buildah)
      has mmdebstrap || missing+=(mmdebstrap)
      has ip || missing+=(iproute2)
      python_sets+=(cluster)
      ;;
    *)
      echo "usage: $0 build|services|tests|validators|lint|bench|unpacking|cluster ..." >&2
      exit 2
      ;;
  esac
done
((${#python_sets[@]} == 0)) || python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)

install_packages() {
  local as_root=()
  ((EUID == 0)) || as_root=(sudo)
  if ! has apt-get || { ((EUID != 0)) && ! has sudo; }; then
    echo "Please install these, or what your system calls them, and try again: $*" >&2
    exit 1
  fi
  echo "Installing with ${as_root[*]:+sudo }apt-get: $*"
  echo "(A server package may start a system service of its own. Lapse doesn't use that.)"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends --no-upgrade "$@" >/dev/null
}

# Takes the name of a file in requirements/. They all share one virtual environment.
install_python_tools() {
  local home wanted
  home=$(python_home)
  wanted=$(dirname "$0")/requirements/$1.txt
  ! cmp --silent "$wanted" "$home/$1.txt" || return 0
  echo "Installing the Python tools of $wanted into $home."
  "$home/bin/python" -m pip --version >/dev/null 2>&1 || python3 -m venv --clear "$home"
  # Most of these packages' modules are never imported, so compiling them all would waste time.
  "$home/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --requirement "$wanted"
  cp "$wanted" "$home"
}

install_node_tools() {
  local home
  home=$(dirname "$(python_home)")/node
  [[ -d $home/node_modules/@asyncapi/parser ]] ||
    npm install --silent --ignore-scripts --no-audit --no-fund --prefix "$home" @asyncapi/parser@3.6.6
}

# Debian has no Helm.
install_helm() {
  local home
  home=$(dirname "$(python_home)")/helm
  if has helm || [[ -x $home/bin/helm ]]; then
    return
  elif has micromamba; then
    micromamba create --quiet --yes --root-prefix "$home-cache" --prefix "$home" \
      --override-channels --channel conda-forge kubernetes-helm=4
  else
    echo "The chart's tests need Helm. Please put helm on the PATH, or install micromamba for conda-forge's build." >&2
    exit 1
  fi
}

((${#missing[@]} == 0)) || install_packages "${missing[@]}"
for name in "${python_sets[@]}"; do install_python_tools "$name"; done
if $wants_validators; then
  install_node_tools
  install_helm
fi
