# shellcheck shell=bash
# Where the servers' programs are. Each function prints nothing if its server is not installed.

postgres_bin() {
  local folder
  folder=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
  [[ -x $folder ]] || folder=$(command -v initdb) || return 0
  dirname "$(readlink -f "$folder")"
}

# Debian's wrapper in sbin would start the system's node, as the system's user.
rabbitmq_server() {
  if [[ -x /usr/lib/rabbitmq/bin/rabbitmq-server ]]; then
    echo /usr/lib/rabbitmq/bin/rabbitmq-server
  else
    command -v rabbitmq-server || true
  fi
}

# The virtual environment for requirements.txt.
python_home() {
  echo "$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/target/python"
}
