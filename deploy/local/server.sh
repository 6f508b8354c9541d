#!/usr/bin/env bash
# Starts and kills the servers of one with-services.sh, and no others.
#   server.sh start|kill NAME...      postgres, standby, pgbouncer, rabbitmq, epmd, redis or s3
#   server.sh rabbitmqctl ARGUMENT...
# In the private cluster's network, they also listen on the address in LOCAL_BRIDGE.
set -euo pipefail
# shellcheck source=deploy/local/programs.sh
source "$(dirname "$0")/programs.sh"
scratch=${LOCAL_SCRATCH:?run this under with-services.sh}
postgres=$(postgres_bin)
# Erlang's idle schedulers would otherwise spin, on cores that the workers need.
schedulers='+sbwt none +sbwtdcpu none +sbwtdio none'
# One scheduler spends less CPU on declaring and deleting a queue than several that wake one another.
! $LOCAL_SHORT_LIVED || schedulers+=' +S 1 +SDcpu 1 +SDio 2'
erlang=(env HOME="$scratch/rabbitmq" ERL_EPMD_PORT="$LOCAL_EPMD_PORT" ERL_EPMD_ADDRESS=127.0.0.1
  ERL_FLAGS="$schedulers -kernel inet_dist_use_interface {127,0,0,1}"
  ERL_CRASH_DUMP="$scratch/rabbitmq/crash.dump" RABBITMQ_CONF_ENV_FILE="$scratch/none"
  RABBITMQ_NODENAME="lapse$LOCAL_AMQP_PORT@localhost")

fail() {
  echo "$1 did not start:" >&2
  tail -n 30 "$scratch/$1.log" >&2
  exit 1
}

# PostgreSQL refuses to run as root.
postgres_user=postgres as_postgres=(env --chdir "$scratch/postgres")
id postgres >/dev/null 2>&1 || postgres_user=nobody
((EUID != 0)) || as_postgres+=(setpriv --reuid "$postgres_user" --regid "$(id -g "$postgres_user")" --clear-groups)

# Takes a name and a command. In a process group of its own, so that killing it ends its children too.
in_background() {
  : >"$scratch/$1.log"
  set -m
  "${@:2}" </dev/null >>"$scratch/$1.log" 2>&1 &
  echo $! >"$scratch/$1.pid"
  set +m
}

start_epmd() { in_background epmd epmd -address 127.0.0.1 -port "$LOCAL_EPMD_PORT"; }

start_s3() {
  local home=$scratch/s3 name ports=()
  mkdir -p "$home"
  local alone=(env --chdir "$home" HOME="$home" AWS_EC2_METADATA_DISABLED=true)
  if [[ -n $(unpacked minio) ]]; then
    in_background s3 "${alone[@]}" MINIO_ROOT_USER=lapse MINIO_ROOT_PASSWORD="$LOCAL_PASSWORD" MINIO_UPDATE=off \
      MINIO_BROWSER=off MINIO_CALLHOME_ENABLE=off minio server --address "127.0.0.1:$LOCAL_S3_PORT" data
  elif [[ -n $(unpacked seaweedfs) ]]; then
    for name in MASTER VOLUME FILER; do
      local own=LOCAL_${name}_PORT grpc=LOCAL_${name}_GRPC_PORT
      ports+=("-${name,,}.port=${!own}" "-${name,,}.port.grpc=${!grpc}")
    done
    in_background s3 "${alone[@]}" AWS_ACCESS_KEY_ID=lapse AWS_SECRET_ACCESS_KEY="$LOCAL_PASSWORD" \
      weed server -ip=127.0.0.1 -ip.bind=127.0.0.1 -dir="$home" -master.telemetry=false -master.volumeSizeLimitMB=64 \
      -volume.max=200 -s3 -s3.port="$LOCAL_S3_PORT" -s3.port.grpc="$LOCAL_S3_GRPC_PORT" -s3.port.iceberg=0 \
      -s3.localSocket="$home/s3.socket" -filer.localSocket="$home/filer.socket" "${ports[@]}"
  else
    in_background s3 "$(python_home)/bin/moto_server" --host 127.0.0.1 --port "$LOCAL_S3_PORT"
  fi
}

start_rabbitmq() {
  local home=$scratch/rabbitmq
  [[ -d $home ]] || mkdir -m 700 "$home"
  echo '[].' >"$home/plugins"
  cat >"$home/rabbitmq.conf" <<CONF
listeners.tcp.1 = 127.0.0.1:$LOCAL_AMQP_PORT
listeners.ssl.1 = 127.0.0.1:$LOCAL_AMQPS_PORT
distribution.listener.interface = 127.0.0.1
ssl_options.cacertfile = $scratch/ca.pem
ssl_options.certfile = $scratch/server.pem
ssl_options.keyfile = $scratch/server.key
ssl_options.verify = verify_none
default_user = lapse
default_pass = $LOCAL_PASSWORD
log.console = true
log.file = false
${LOCAL_BRIDGE:+listeners.tcp.2 = $LOCAL_BRIDGE:$LOCAL_AMQP_PORT}
CONF
  in_background rabbitmq "${erlang[@]}" RABBITMQ_DIST_PORT="$LOCAL_ERLANG_PORT" \
    RABBITMQ_ADVANCED_CONFIG_FILE="$home/advanced.config" RABBITMQ_CONFIG_FILE="$home/rabbitmq.conf" \
    RABBITMQ_MNESIA_BASE="$LOCAL_BROKER_DATA" RABBITMQ_LOG_BASE="$home/log" \
    RABBITMQ_ENABLED_PLUGINS_FILE="$home/plugins" "$(rabbitmq_server)"
}

start_redis() {
  # Each test takes a database of its own.
  cat >"$scratch/redis.conf" <<CONF
bind 127.0.0.1 ${LOCAL_BRIDGE-}
port $LOCAL_REDIS_PORT
tls-port $LOCAL_REDISS_PORT
tls-cert-file $scratch/server.pem
tls-key-file $scratch/server.key
tls-auth-clients no
requirepass $LOCAL_PASSWORD
save ""
databases 1024
dir $scratch
CONF
  in_background redis redis-server "$scratch/redis.conf"
}

create_postgres() {
  local home=$scratch/postgres
  mkdir -m 700 "$home"
  cp "$scratch"/server.{key,pem} "$home"
  echo "$LOCAL_PASSWORD" >"$home/password"
  chmod 600 "$home/server.key"
  ((EUID != 0)) || { chmod 711 "$scratch" && chown -R "$postgres_user" "$home"; }
  "${as_postgres[@]}" "$postgres/initdb" --pgdata data --username postgres --pwfile password \
    --auth scram-sha-256 --encoding UTF8 --no-locale --no-sync >"$scratch/postgres.log" 2>&1 || fail postgres
  # SCRAM is slow in a debug build, so only connections with TLS use it.
  printf '%s\n' 'hostssl all all 127.0.0.1/32 scram-sha-256' 'host all,replication all 127.0.0.1/32 password' \
    'local all all password' >"$home/data/pg_hba.conf"
  [[ -z ${LOCAL_BRIDGE-} ]] || echo 'host all all samenet scram-sha-256' >>"$home/data/pg_hba.conf"
  cat >>"$home/data/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1${LOCAL_BRIDGE:+,$LOCAL_BRIDGE}'
port = $LOCAL_POSTGRES_PORT
unix_socket_directories = '$home'
max_connections = 300
fsync = off
timezone = 'UTC'
log_timezone = 'UTC'
ssl = on
ssl_cert_file = '$home/server.pem'
ssl_key_file = '$home/server.key'
CONF
  # Autovacuum would visit the database of every finished test once a minute, and no crash needs a careful log.
  ! $LOCAL_SHORT_LIVED || printf '%s = off\n' autovacuum full_page_writes wal_init_zero >>"$home/data/postgresql.conf"
  [[ -z $(unpacked postgresql-timescale) ]] ||
    printf '%s\n' 'shared_preload_libraries = timescaledb' 'timescaledb.telemetry_level = off' >>"$home/data/postgresql.conf"
}

start_postgres() {
  [[ -d $scratch/postgres ]] || create_postgres
  in_background postgres "${as_postgres[@]}" "$postgres/postgres" -D data
}

# A streaming replica of the PostgreSQL above, which doesn't wait for it.
start_standby() {
  PGPASSWORD=$LOCAL_PASSWORD "${as_postgres[@]}" "$postgres/pg_basebackup" --pgdata standby --write-recovery-conf --no-sync \
    --checkpoint fast --host 127.0.0.1 --port "$LOCAL_POSTGRES_PORT" --username postgres >"$scratch/standby.log" 2>&1 || fail standby
  in_background standby "${as_postgres[@]}" "$postgres/postgres" -D standby -p "$LOCAL_STANDBY_PORT"
}

# In transaction mode, and as versions 1.21 to 1.23 come: it keeps no prepared statement for a client.
start_pgbouncer() {
  local home=$scratch/pgbouncer
  [[ -d $home ]] || mkdir -m 700 "$home"
  printf '"%s" "%s"\n' lapse "$LOCAL_PASSWORD" >"$home/users"
  cat >"$home/pgbouncer.ini" <<CONF
[databases]
* = host=127.0.0.1 port=$LOCAL_POSTGRES_PORT
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $LOCAL_POOLER_PORT
unix_socket_dir =
auth_type = plain
auth_file = $home/users
pool_mode = transaction
max_prepared_statements = 0
server_round_robin = 1
server_tls_sslmode = disable
server_idle_timeout = 5
max_client_conn = 500
CONF
  local as_owner=("${as_postgres[@]/#"$scratch/postgres"/$home}")
  ((EUID != 0)) || { chmod 711 "$scratch" && chown -R "$postgres_user" "$home"; }
  in_background pgbouncer "${as_owner[@]}" pgbouncer pgbouncer.ini
}

await() {
  local deadline=$((SECONDS + 120))
  local -A ready=([postgres]='ready to accept connections' [rabbitmq]='Server startup complete'
    [redis]='Ready to accept connections' [s3]='Running on\|^API: \|Start Seaweed S3 API Server' [pgbouncer]='process up'
    [standby]='started streaming')
  until [[ -z ${ready[$1]-} ]] || grep -qs "${ready[$1]}" "$scratch/$1.log"; do
    { ((SECONDS < deadline)) && kill -0 "$(<"$scratch/$1.pid")" 2>/dev/null; } || fail "$1"
    sleep 0.1
  done
}

is_running() { [[ $(grep -s ^State: "/proc/$1/status") =~ State:.[^Z] ]]; }

crash() {
  local pid
  pid=$(cat "$scratch/$1.pid" 2>/dev/null) || return 0
  # PostgreSQL's children leave its process group. With SIGQUIT it ends them as a crash would.
  if [[ $1 == postgres || $1 == standby ]]; then kill -QUIT "$pid"; else kill -KILL -- "-$pid"; fi 2>/dev/null || true
  while is_running "$pid"; do sleep 0.02; done
  rm "$scratch/$1.pid"
}

case ${1-} in
  start)
    for name in "${@:2}"; do "start_$name"; done
    for name in "${@:2}"; do await "$name"; done
    ;;
  kill) for name in "${@:2}"; do crash "$name"; done ;;
  rabbitmqctl) exec "${erlang[@]}" "$(dirname "$(rabbitmq_server)")/rabbitmqctl" --quiet "${@:2}" ;;
  *) echo "usage: $0 start|kill NAME..., or $0 rabbitmqctl ARGUMENT..." >&2 && exit 2 ;;
esac
