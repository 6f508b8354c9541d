"""What the past costs: the same work on a young ledger and on an old one."""

import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import closing

import erasures
import rig
import statements
from compare import ROUNDS, ByLapse, by_sql, compare, report
from night import OWNED, policy

NIGHTS = 5
OF_AN_ERASURE = ["subjects", "subject_events", "subject_counts", "inbox", "requests"]


def idle_night(template: str, job: str) -> float:
    """The median of some runs that find nothing due."""
    database = rig.copy(template)
    statements.turn_on(database)
    with rig.workers(database):
        rig.run_job(job)
        with statements.profile():
            return statistics.median(rig.run_job(job) for _ in range(NIGHTS))


def command(database: str, *arguments: str) -> float:
    began = time.perf_counter()
    line = [f"{rig.PROGRAMS}/lapse", *arguments]
    subprocess.run(line, env=rig.environment(database), check=True, capture_output=True)
    return time.perf_counter() - began


def against_young(title: str, young: float, old: float) -> None:
    report(title, f"{old / young:.2f}x, {old:.2f} s against {young:.2f} s")


def create_erased_accounts(database: str, count: int) -> None:
    """Erases one account on the COVIS AI schema, and copies what that has left in the ledger."""
    tables = f"""{(rig.ROOT / "policy/covis-schema.sql").read_text()}
        INSERT INTO workspaces (id, name) VALUES (1, 'w');
        INSERT INTO users (id, email, full_name) SELECT n, n, 'u' FROM generate_series(1, 1000) n;
        INSERT INTO server_logs (workspace_id, user_id) SELECT 1, n % 1000 + 1 FROM generate_series(1, 20000) n"""
    rig.create(database, tables, erasures.POLICY)
    with rig.workers(database):
        bus, actor = rig.Bus("account.erased"), {"id": "s", "role": "super_admin"}
        with closing(bus.connection):
            bus.publish("erasure.requested", {"account_id": 1, "reference": "r", "actor": actor})
            bus.hear()
    ids = f"generate_series(1001, {1000 + count}) n"
    for table in OF_AN_ERASURE:
        key = "gen_random_uuid()" if table == "requests" else "n"
        changes = f"""jsonb_build_object('id', {key}, 'event_id', n, 'subject_id', n,
            'subject', jsonb_build_object('account_id', n::text))"""
        rig.sql(
            database,
            f"""INSERT INTO lapse.{table} SELECT new.* FROM lapse.{table} t, {ids},
            jsonb_populate_record(t, {changes}) new""",
        )
    copies = f"""INSERT INTO lapse.evidence (body) SELECT replace(body, 'account:1', 'account:' || n)
        FROM lapse.evidence, {ids} WHERE body LIKE '%"account:1"%'"""
    rig.sql(database, copies)
    # A receipt chains the evidence.
    command(database, "receipt", "account", "1")
    rig.sql(database, "VACUUM ANALYZE")


def accounts() -> None:
    create_erased_accounts("young", 20_000)
    create_erased_accounts("old", 200_000)

    def median_of(*arguments: str) -> Callable[[str], float]:
        return lambda own: statistics.median(command(own, *arguments) for _ in range(ROUNDS))

    methods = {
        "a night": lambda own: idle_night(own, "purge-deleted-accounts"),
        "one receipt": median_of("receipt", "account", "1"),
        "audit": median_of("audit"),
    }
    for name, method in methods.items():
        title = f"{name}, after 200,000 and 20,000 erased accounts"
        against_young(title, method("young"), method("old"))


def workspaces() -> None:
    """Each keeps its row, for the sake of ten invoices."""
    invoices = '{ column = "org_id", to = "orgs", on_delete = "delete" }'
    rules = policy(
        'erase = "workspaces"',
        f"""workspace = {{ dataset = "orgs", grace = "30 days" }}
datasets.orgs = {{}}
datasets.invoices = {{ clock = "at", keep_at_least = "7 years", links = [{invoices}] }}""",
    )
    for database, count in [("young", 60), ("old", 600)]:
        tables = """CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE orgs (id int PRIMARY KEY);
            CREATE TABLE invoices (id int PRIMARY KEY, org_id int REFERENCES orgs, at timestamptz DEFAULT now());
            INSERT INTO orgs SELECT generate_series(1, 1000); CREATE INDEX ON invoices (org_id);
            INSERT INTO invoices SELECT n, n % 1000 + 1 FROM generate_series(1, 10000) n"""
        due = f"SELECT 'workspace', generate_series(1, {count}), 'scheduled', now()"
        ledger = f"INSERT INTO lapse.subjects (kind, id, state, erase_after) {due}"
        rig.create(database, tables, rules, ledger)
        with rig.workers(database):
            rig.run_job("night")
        assert rig.sql(database, "SELECT count(*) FROM lapse.subjects WHERE has_shell") == count
        rig.sql(database, "VACUUM ANALYZE")
    title = "a night, after 600 and 60 erased workspaces with kept rows"
    against_young(title, idle_night("young", "night"), idle_night("old", "night"))


def sweep() -> None:
    """One row of each erased account has come late, in a table with no index."""
    tables = """CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1001, 2000);
        CREATE TABLE clicks AS SELECT n AS id, CASE WHEN n <= 1000 THEN n ELSE 1001 + n % 1000 END AS user_id
        FROM generate_series(1, 300000) n"""
    ledger = """INSERT INTO lapse.subjects (kind, id, state, erase_after, erased_at, gone_at, policy_version)
        SELECT 'account', generate_series(1, 1000), 'erased', now(), now(), now(), 1"""
    rules = policy('sweep = ["clicks"]', f"datasets.clicks.links = [{OWNED}]")
    rig.create("swept", tables, rules, ledger)
    ids = ",".join(map(str, range(1, 1001)))
    by_hand = by_sql(f"DELETE FROM clicks WHERE user_id = ANY('{{{ids}}}')")
    survivors = "SELECT (count(*), sum(id))::text FROM clicks"
    compare("late rows", "swept", survivors, {"one scan": by_hand, "Lapse": ByLapse("accounts")})
    rig.sql("swept", "DELETE FROM clicks WHERE user_id <= 1000", "VACUUM ANALYZE")
    report("the same with no late row", f"{idle_night('swept', 'accounts'):.2f} s")


def fixed_cost() -> None:
    tables = "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE logs (id int PRIMARY KEY, at timestamptz)"
    logs = 'datasets.logs = { clock = "at", delete_after = "1 day" }'
    rig.create("idle", tables, policy('delete = ["logs"]', logs))
    rig.create("covis", (rig.ROOT / "policy/covis-schema.sql").read_text(), erasures.POLICY)
    report("a purge with nothing due, on two tables", f"{idle_night('idle', 'night'):.3f} s")
    took = idle_night("covis", "purge-deleted-accounts")
    report("an erase job with nothing due, on COVIS AI's schema", f"{took:.3f} s")
