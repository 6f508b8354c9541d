"""`make bench` runs this. Its arguments name the benchmarks; with none, it runs them all."""

import sys

import aged
import awkward
import night
import purges
import rig
from erasures import erasures
from forecast import forecast
from guard import burst, guard
from intake import intake
from rehearsal import rehearsal
from replicas import replicas
from witness import witness

ON_ONE_TABLE = [
    purges.purge,
    purges.others,
    purges.tenants,
    purges.application,
    purges.holds,
    purges.scale,
]
AT_NIGHT = [
    night.children,
    night.grandchildren,
    night.long_transaction,
    night.few,
    night.urgent,
    night.anonymizing,
]
AGED = [aged.accounts, aged.workspaces, aged.sweep, aged.fixed_cost]
AWKWARD = [awkward.self_link, awkward.slow_scan]
OTHERS = [erasures, witness, intake, forecast, rehearsal, guard, burst, replicas]
BENCHMARKS = {one.__name__: one for one in [*ON_ONE_TABLE, *AT_NIGHT, *AGED, *AWKWARD, *OTHERS]}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"no benchmark {', '.join(unknown)}: there are {', '.join(BENCHMARKS)}")
chosen = [BENCHMARKS[name] for name in sys.argv[1:] or BENCHMARKS]
rig.sql("postgres", "ALTER SYSTEM SET fsync = on", "SELECT pg_reload_conf()")
if set(chosen) & set(ON_ONE_TABLE):
    purges.create("flat", purges.ROWS)
for benchmark in chosen:
    benchmark()
