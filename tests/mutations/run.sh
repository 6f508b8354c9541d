#!/usr/bin/env bash
# Shows that the chaos test can fail. Each patch beside this script takes a safeguard out of a temporary
# copy of the source. On the programs built from that, chaos must report each `Violation:` that the patch
# names, for each of SEEDS. MUTANTS names some of the patches. `make chaos-mutants` runs this.
set -euo pipefail
cd "$(dirname "$0")/../.."
root=$PWD logs=$PWD/target/mutants
read -ra seeds <<<"${SEEDS:-1}"
read -ra mutants <<<"${MUTANTS:-$(basename --suffix .patch tests/mutations/*.patch | xargs)}"

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

mutate() {
  patch --directory "$copy" --strip 1 --fuzz 0 --force --silent --input "$root/tests/mutations/$1.patch" "${@:2}"
}

# With the files' times and the last build, only what a patch touches is compiled again.
tar --create --format posix --exclude ./target --exclude ./.git . | tar --extract --directory "$copy"
for mutant in "${mutants[@]}"; do
  mutate "$mutant" --dry-run || { echo "$mutant.patch no longer applies." >&2; exit 2; }
  grep -q '^Violation: ' "tests/mutations/$mutant.patch" || { echo "$mutant.patch names no violation." >&2; exit 2; }
done
tar --create --format posix --exclude incremental target/debug | tar --extract --directory "$copy"
mkdir -p "$logs"

status=0
for mutant in "${mutants[@]}"; do
  mutate "$mutant"
  (cd "$copy" && CARGO_TARGET_DIR=$copy/target cargo build --workspace --locked --quiet)
  for seed in "${seeds[@]}"; do
    log=$logs/$mutant-$seed.log
    SEED=$seed PROGRAMS=$copy/target/debug deploy/local/with-services.sh \
      cargo test --workspace --locked --test system -- --nocapture chaos:: >"$log" 2>&1 && passed=true || passed=false
    # A failure for any other reason shows nothing.
    while read -r violation; do
      if ! $passed && found=$(grep --max-count 1 --fixed-strings "violation: $violation (" "$log"); then
        echo "$mutant, seed $seed: caught. $found"
      else
        echo "$mutant, seed $seed: MISSED \"$violation\". See $log." >&2
        status=1
      fi
    done < <(sed -n 's/^Violation: //p' "tests/mutations/$mutant.patch")
  done
  mutate "$mutant" --reverse
done
exit "$status"
