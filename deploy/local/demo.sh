#!/usr/bin/env bash
# A short story told by the real workers and live queries. `make demo` runs it.
set -euo pipefail
cd "$(dirname "$0")/../.."
: "${LOCAL_POSTGRES_PORT:?run this through make demo}"
export DATABASE_URL=postgres://postgres:$LOCAL_PASSWORD@127.0.0.1:$LOCAL_POSTGRES_PORT/postgres
export AMQP_URL=amqp://lapse:$LOCAL_PASSWORD@127.0.0.1:$LOCAL_AMQP_PORT
export REDIS_URL=redis://:$LOCAL_PASSWORD@127.0.0.1:$LOCAL_REDIS_PORT
store=$LOCAL_SCRATCH/objects
export SMTP_URL=none LAPSE_OBJECT_STORE=file://$store LAPSE_SIGNING_KEY_FILE=$LOCAL_SCRATCH/signing
target=$(cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
PATH=$target/debug:$PATH
log=$LOCAL_SCRATCH/workers.log
workers=()

stop_workers() {
  ((${#workers[@]} == 0)) || kill "${workers[@]}" 2>/dev/null || true
  wait
}
trap stop_workers EXIT

sql() { psql "$DATABASE_URL" --no-psqlrc --quiet --set ON_ERROR_STOP=1 --pset footer=off "$@"; }
value() { sql --tuples-only --no-align --command "$1"; }
tell() { printf '\n== %s\n' "$1"; }

send() {
  echo "\$ lapse send $1 '$2'"
  lapse send "$1" "$2" >/dev/null
}

wrong() {
  tail -n 20 "$log" >&2
  echo "The demo went wrong: $1" >&2
  exit 1
}

await() {
  local deadline=$((SECONDS + 30))
  until [[ $(value "SELECT $1") == t ]]; do
    ((SECONDS < deadline)) || wrong "it never happened that $1"
    sleep 0.05
  done
}

await_state() { await "state = '$2' FROM lapse.subjects WHERE kind = 'account' AND id = '$1'"; }

expect() {
  local found
  found=$(value "SELECT coalesce(string_agg(id::text, ' ' ORDER BY id), '') FROM $1")
  [[ $found == "$2" ]] || wrong "expected the ids [$2] in $1, and found [$found]"
}

show() {
  echo
  sql --command "
    SELECT u.id, left(email, 20) AS email, CASE WHEN login_disabled THEN 'off' ELSE 'on' END AS login,
           (SELECT count(*) FROM sessions WHERE user_id = u.id) AS sessions,
           (SELECT count(*) FROM chat_messages m JOIN chat_threads t ON t.id = m.thread_id
            WHERE t.user_id = u.id) AS messages,
           (SELECT count(*) FROM invoices WHERE user_id = u.id) AS invoices,
           (SELECT state FROM lapse.subjects s WHERE kind = 'account' AND s.id = u.id::text) AS lapse
    FROM users u ORDER BY 1"
}

own_account() { echo "{\"account_id\": $1, \"actor\": {\"id\": $1, \"role\": \"user\"}}"; }
legal='"actor": {"id": "legal-1", "role": "legal"}'

tell "An application's database, and the COVIS AI policy"
sql --file policy/covis-schema.sql --file policy/covis-sample.sql >/dev/null
value "SELECT photo_key FROM users UNION SELECT object_key FROM files
       UNION SELECT object_key FROM call_recordings UNION SELECT object_key FROM ticket_attachments" | while read -r key; do
  mkdir -p "$(dirname "$store/$key")"
  echo "An upload" >"$store/$key"
done

tell "Somebody adds a queue of mail, and ignores it in the policy. A rehearsal finds that out."
sql --command "CREATE TABLE mail_queue AS SELECT jsonb_build_object('to', email) AS args FROM users"
sed 's/^ignore = {/& mail_queue = "only jobs",/' policy/covis.toml >"$LOCAL_SCRATCH/draft.toml"
echo '$ lapse rehearse account 1 --policy draft.toml'
if lapse rehearse account 1 --policy "$LOCAL_SCRATCH/draft.toml" | tee "$LOCAL_SCRATCH/rehearsal"; then
  wrong "the rehearsal found nothing"
fi
[[ $(grep '^finding' "$LOCAL_SCRATCH/rehearsal") == "finding: mail_queue.args"* ]] || wrong "the finding is another"
expect users "1 2 3 4 5"
sql --command "DROP TABLE mail_queue"

tell "Without that table, the policy is put in force."
lapse setup --policy policy/covis.toml | tail -n 2
for worker in accounts workspaces holds timers; do
  "lapse-$worker" >>"$log" 2>&1 &
  workers+=($!)
done
show

tell "Users 1, 2 and 3 ask for deletion. They lose their sessions at once."
for user in 1 2 3; do send account.deletion_requested "$(own_account "$user")"; done
for user in 1 2 3; do await_state "$user" scheduled; done
show
expect sessions "41 42 52"
expect "users WHERE login_disabled" "1 2 3"

tell "User 2 cancels, and Legal puts a hold on user 3."
send account.deletion_cancelled "$(own_account 2)"
send hold.applied "{\"hold_id\": \"case-7\", \"scope\": {\"account_id\": 3}, \"reason\": \"dispute\", $legal}"
await_state 2 active
await "EXISTS (SELECT FROM lapse.hold_targets WHERE hold_id = 'case-7')"

tell "31 days pass, and the jobs run."
sql --command "CREATE OR REPLACE FUNCTION lapse.now() RETURNS timestamptz LANGUAGE sql STABLE
               AS \$\$ SELECT now() + interval '31 days' \$\$"
send timer.fired '{"job": "purge-deleted-accounts"}'
send timer.fired '{"job": "purge-chat-history"}'
await "count(*) = 2 FROM lapse.runs WHERE state = 'completed' AND work ? 'job'"
show
await_state 1 erased
await_state 3 deferred
expect "users WHERE email LIKE 'user%'" "2 3 4 5"
expect "users WHERE login_disabled" "1 3"
expect chat_messages "212 311 312 412 422 522"
expect invoices "11 12 51"
echo "User 1 is erased: the invoices remain, tied to a row that names nobody."
echo "Messages older than 12 months are gone, except those of user 3, who is held."

tell "Legal releases the hold. That erasure finishes by itself."
send hold.released "{\"hold_id\": \"case-7\", $legal}"
await_state 3 erased
show
expect users "1 2 4 5"
expect chat_messages "212 412 422 522"
expect invoices "11 12 51"
photos=$(cd "$store" && echo users/*/*)
[[ $photos == "users/2/photo.png users/4/photo.png users/5/photo.png" ]] || wrong "the photos are $photos"
echo "The photos that are left: $photos"

tell "User 1 asks for proof."
lapse keygen "$LAPSE_SIGNING_KEY_FILE" >/dev/null
echo '$ lapse receipt account 1'
lapse receipt account 1 | tee "$LOCAL_SCRATCH/receipt.json"
echo '$ lapse verify receipt.json --key signing.pub --chain'
lapse verify "$LOCAL_SCRATCH/receipt.json" --key "$LAPSE_SIGNING_KEY_FILE.pub" --chain

tell "The privacy officer asks how things stand."
lapse report --output "$target/demo-report.html"
echo "Every outcome was as the policy says."
