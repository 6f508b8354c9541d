#!/usr/bin/env bash
# Runs a command beside a private PostgreSQL, RabbitMQ and Redis on free loopback ports, and with --s3
# an S3 server too. Then it stops them and removes their files. The command gets DATABASE_URL and
# AMQP_URL for them, and no setting of yours that could point anywhere else.
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/programs.sh"
with_s3=false
[[ ${1-} != --s3 ]] || { with_s3=true && shift; }
(($#)) || { echo "usage: $0 [--s3] COMMAND..." >&2; exit 2; }

unset DATABASE_URL AMQP_URL REDIS_URL SMTP_URL ERL_FLAGS \
  "${!PG@}" "${!RABBITMQ_@}" "${!LAPSE_@}" "${!OTEL_@}" "${!AWS_@}"
PATH=$(postgres_bin):$PATH
# Not under TMPDIR, which the postgres user may be unable to enter.
scratch=$(mktemp -d /tmp/lapse.XXXXXX)
groups=()

stop() {
  [[ ! -f $scratch/postgres/data/postmaster.pid ]] ||
    as_postgres pg_ctl stop --silent --mode immediate --pgdata data || true
  for group in "${groups[@]}"; do
    kill -KILL -- "-$group" 2>/dev/null || true
    wait "$group" 2>/dev/null || true
  done
  rm -rf "$scratch"
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

fail() {
  echo "$1 did not start:" >&2
  tail -n 30 "$2" >&2
  exit 1
}

# PostgreSQL refuses to run as root.
postgres_user=postgres
id postgres >/dev/null 2>&1 || postgres_user=nobody
as_postgres() (
  cd "$scratch/postgres"
  if ((EUID == 0)); then
    exec setpriv --reuid "$postgres_user" --regid "$(id -g "$postgres_user")" --clear-groups "$@"
  fi
  exec "$@"
)

# Below the range that the system gives to outgoing connections.
choose_ports() {
  local name port used
  if [[ -r /proc/net/tcp ]]; then used=$(cat /proc/net/tcp*); else used=$(netstat -an); fi
  for name in "$@"; do
    while :; do
      port=$((20000 + RANDOM % 12000))
      grep -qE ":$(printf %04X "$port") |[.:]$port " <<<"$used" || break
    done
    used+=" :$port "
    printf -v "$name" %s "$port"
  done
}

make_certificates() {
  local new=(openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
  "${new[@]}" -subj "/CN=Lapse local authority" -addext basicConstraints=critical,CA:TRUE \
    -keyout "$scratch/ca.key" -out "$scratch/ca.pem"
  "${new[@]}" -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
    -CA "$scratch/ca.pem" -CAkey "$scratch/ca.key" -keyout "$scratch/server.key" -out "$scratch/server.pem"
}

# Takes a name and a command. In a process group of its own, so that `stop` ends its children too.
in_background() {
  set -m
  "${@:2}" </dev/null >>"$scratch/$1.log" 2>&1 &
  groups+=($!)
  set +m
}

start_rabbitmq() {
  local home=$scratch/rabbitmq
  mkdir -m 700 "$home"
  echo '[].' >"$home/plugins"
  cat >"$home/rabbitmq.conf" <<CONF
listeners.tcp.1 = 127.0.0.1:$amqp_port
listeners.ssl.1 = 127.0.0.1:$amqps_port
distribution.listener.interface = 127.0.0.1
ssl_options.cacertfile = $scratch/ca.pem
ssl_options.certfile = $scratch/server.pem
ssl_options.keyfile = $scratch/server.key
ssl_options.verify = verify_none
default_user = lapse
default_pass = $password
log.console = true
log.file = false
CONF
  in_background epmd epmd -address 127.0.0.1 -port "$epmd_port"
  in_background RabbitMQ env HOME="$home" ERL_EPMD_PORT="$epmd_port" ERL_EPMD_ADDRESS=127.0.0.1 \
    ERL_CRASH_DUMP="$home/crash.dump" RABBITMQ_NODENAME="lapse$$@localhost" \
    RABBITMQ_DIST_PORT="$erlang_port" RABBITMQ_CONF_ENV_FILE="$home/none" \
    RABBITMQ_ADVANCED_CONFIG_FILE="$home/advanced.config" RABBITMQ_CONFIG_FILE="$home/rabbitmq.conf" \
    RABBITMQ_MNESIA_BASE="$home/data" RABBITMQ_LOG_BASE="$home/log" \
    RABBITMQ_ENABLED_PLUGINS_FILE="$home/plugins" "$(rabbitmq_server)"
}

# Takes the server's name, its process, and what it logs once it is ready.
await() {
  local deadline=$((SECONDS + 120)) log=$scratch/$1.log
  until grep -qs "$3" "$log"; do
    { ((SECONDS < deadline)) && kill -0 "$2" 2>/dev/null; } || fail "$1" "$log"
    sleep 0.1
  done
}

start_redis() {
  # Each test takes a database of its own.
  printf 'bind 127.0.0.1\nport %s\nrequirepass %s\nsave ""\ndatabases 1024\ndir %s\n' \
    "$redis_port" "$password" "$scratch" >"$scratch/redis.conf"
  in_background Redis redis-server "$scratch/redis.conf"
}

start_postgres() {
  local home=$scratch/postgres
  mkdir -m 700 "$home"
  cp "$scratch"/server.{key,pem} "$home"
  echo "$password" >"$home/password"
  chmod 600 "$home/server.key"
  ((EUID != 0)) || { chmod 711 "$scratch" && chown -R "$postgres_user" "$home"; }
  as_postgres initdb --pgdata data --username postgres --pwfile password --auth scram-sha-256 \
    --encoding UTF8 --no-locale --no-sync >"$scratch/initdb" 2>&1 || fail PostgreSQL "$scratch/initdb"
  cat >>"$home/data/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1'
port = $postgres_port
unix_socket_directories = ''
max_connections = 300
fsync = off
ssl = on
ssl_cert_file = '$home/server.pem'
ssl_key_file = '$home/server.key'
CONF
  as_postgres pg_ctl start --silent --wait --pgdata data --log log || fail PostgreSQL "$home/log"
}

postgres_port='' amqp_port='' amqps_port='' epmd_port='' erlang_port='' redis_port='' s3_port=''
choose_ports postgres_port amqp_port amqps_port epmd_port erlang_port redis_port s3_port
password=$(openssl rand -hex 16)
echo "Starting a private PostgreSQL (port $postgres_port), RabbitMQ ($amqp_port) and Redis ($redis_port)." >&2
make_certificates >"$scratch/openssl" 2>&1 || fail TLS "$scratch/openssl"
start_rabbitmq
start_redis
! $with_s3 || in_background S3 "$(python_home)/bin/moto_server" --host 127.0.0.1 --port "$s3_port"
start_postgres
await RabbitMQ "${groups[1]}" 'Server startup complete'
await Redis "${groups[2]}" 'Ready to accept connections'
! $with_s3 || await S3 "${groups[3]}" 'Running on'

export DATABASE_URL=postgres://postgres:$password@127.0.0.1:$postgres_port/postgres
export AMQP_URL=amqp://lapse:$password@127.0.0.1:$amqp_port
# Tests and the demo read only these, so that they can't reach a server that was already there.
export LOCAL_POSTGRES_PORT=$postgres_port LOCAL_AMQP_PORT=$amqp_port LOCAL_AMQPS_PORT=$amqps_port
export LOCAL_REDIS_PORT=$redis_port LOCAL_S3_PORT=$s3_port
LOCAL_PYTHON=$(python_home)/bin/python
export LOCAL_PYTHON LOCAL_PASSWORD=$password LOCAL_CA_FILE=$scratch/ca.pem LOCAL_SCRATCH=$scratch
"$@"
