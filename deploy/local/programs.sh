# shellcheck shell=bash
# Where the servers' programs are. Each function prints nothing if its server is not installed.

# Not in the checkout, which the postgres user may be unable to enter.
servers_home() { echo "/var/tmp/lapse-servers-$EUID"; }

# SERVERS names those of unpack.sh that stand in for the system's, like "postgresql-18 valkey".
# This prints the folder of the one whose name starts with the argument.
unpacked() {
  local name
  for name in ${SERVERS-}; do [[ $name != "$1"* ]] || echo "$(servers_home)/$name/bin"; done
}

postgres_bin() { unpacked postgresql | grep . || system_postgres_bin; }

system_postgres_bin() {
  local folder
  folder=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
  [[ -x $folder ]] || folder=$(command -v initdb) || return 0
  dirname "$(readlink -f "$folder")"
}

# Debian's wrapper in sbin would start the system's node, as the system's user.
rabbitmq_server() {
  if [[ -n $(unpacked rabbitmq) ]]; then
    echo "$(unpacked rabbitmq)/rabbitmq-server"
  elif [[ -x /usr/lib/rabbitmq/bin/rabbitmq-server ]]; then
    echo /usr/lib/rabbitmq/bin/rabbitmq-server
  else
    command -v rabbitmq-server || true
  fi
}

# The virtual environment for the files in requirements/.
python_home() {
  echo "$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/target/python"
}
