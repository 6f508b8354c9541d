#!/usr/bin/env bash
# Runs a command beside a private PostgreSQL, RabbitMQ and Redis on free loopback ports, and with --s3
# an S3 server too. Then it stops them and removes their files. The command gets DATABASE_URL and
# AMQP_URL for them, and no setting of yours that could point anywhere else. SERVERS chooses other
# versions or another S3 server, or puts PgBouncer in front: see programs.sh.
#
# --short-lived tunes the servers for hundreds of small databases and queues that are each used for
# seconds. It is not for benchmarks, long runs or tests that crash a server.
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/programs.sh"
servers=(rabbitmq redis postgres)
export LOCAL_SHORT_LIVED=false
while [[ ${1-} == --s3 || ${1-} == --short-lived ]]; do
  if [[ $1 == --s3 ]]; then servers=(s3 "${servers[@]}"); else LOCAL_SHORT_LIVED=true; fi
  shift
done
[[ -z $(unpacked pgbouncer) ]] || servers=(pgbouncer "${servers[@]}")
(($#)) || { echo "usage: $0 [--s3] [--short-lived] COMMAND..." >&2; exit 2; }

unset DATABASE_URL AMQP_URL REDIS_URL SMTP_URL ERL_FLAGS \
  "${!PG@}" "${!RABBITMQ_@}" "${!LAPSE_@}" "${!OTEL_@}" "${!AWS_@}"
PATH=$(unpacked '' | tr '\n' :)$(system_postgres_bin):$PATH
# Tests and the demo read only the LOCAL_ variables, so they can't reach a server that was already there.
LOCAL_CONTROL=$(cd "$(dirname "$0")" && pwd)/server.sh
LOCAL_PYTHON=$(python_home)/bin/python
LOCAL_PASSWORD=$(openssl rand -hex 16)
# Not under TMPDIR, which the postgres user may be unable to enter.
LOCAL_SCRATCH=$(mktemp -d /tmp/lapse.XXXXXX)
export LOCAL_CONTROL LOCAL_PYTHON LOCAL_PASSWORD LOCAL_SCRATCH LOCAL_CA_FILE=$LOCAL_SCRATCH/ca.pem LOCAL_POOLER_PORT

# RabbitMQ syncs to disk several times for each quorum queue that it declares or deletes.
export LOCAL_BROKER_DATA=$LOCAL_SCRATCH/rabbitmq/data
has_room_in_memory() { [[ -w /dev/shm ]] && (($(df --output=avail --block-size 1G /dev/shm | tail -n 1) > 2)); }
if $LOCAL_SHORT_LIVED && has_room_in_memory; then LOCAL_BROKER_DATA=$(mktemp -d /dev/shm/lapse.XXXXXX); fi

stop() {
  "$LOCAL_CONTROL" kill standby "${servers[@]}" epmd || true
  rm -rf "$LOCAL_SCRATCH" "$LOCAL_BROKER_DATA"
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

# Below the range that the system gives to outgoing connections.
choose_ports() {
  local name port used
  if [[ -r /proc/net/tcp ]]; then used=$(cat /proc/net/tcp*); else used=$(netstat -an); fi
  used+=$(printenv | sed -n 's/^LOCAL_.*_PORT=\(.*\)/ :\1 /p')
  for name in "$@"; do
    while :; do
      port=$((20000 + RANDOM % 12000))
      grep -qE ":$(printf %04X "$port") |[.:]$port " <<<"$used" || break
    done
    used+=" :$port "
    export "LOCAL_${name}_PORT=$port"
  done
}

make_certificates() (
  cd "$LOCAL_SCRATCH"
  new=(openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
  "${new[@]}" -subj "/CN=Lapse local authority" -addext basicConstraints=critical,CA:TRUE \
    -keyout ca.key -out ca.pem &&
    "${new[@]}" -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
      -CA ca.pem -CAkey ca.key -keyout server.key -out server.pem
)

choose_ports POSTGRES STANDBY POOLER AMQP AMQPS EPMD ERLANG REDIS REDISS S3
[[ -z $(unpacked seaweedfs) ]] || choose_ports {MASTER,VOLUME,FILER}{,_GRPC} S3_GRPC
[[ -n $(unpacked pgbouncer) ]] || LOCAL_POOLER_PORT=$LOCAL_POSTGRES_PORT
echo "Starting a private PostgreSQL (port $LOCAL_POSTGRES_PORT), RabbitMQ ($LOCAL_AMQP_PORT) and Redis ($LOCAL_REDIS_PORT)${SERVERS:+, with $SERVERS}." >&2
complaint=$(make_certificates 2>&1) || { echo "$complaint" >&2; exit 1; }
"$LOCAL_CONTROL" start epmd "${servers[@]}"

export DATABASE_URL=postgres://postgres:$LOCAL_PASSWORD@127.0.0.1:$LOCAL_POSTGRES_PORT/postgres
export AMQP_URL=amqp://lapse:$LOCAL_PASSWORD@127.0.0.1:$LOCAL_AMQP_PORT
"$@"
