use lapse_events::{Actor, Id, Role, SubjectKind};

use crate::{Policy, Source};

const BASE: &str = r#"format = 1
[account]
dataset = "people"
grace = "30 days"
[workspace]
dataset = "teams"
grace = "30 days"
[jobs.erase-people]
schedule = "daily"
erase = "accounts"
[jobs.erase-teams]
schedule = "0 3 * * 1"
erase = "workspaces"
[datasets.teams]
[datasets.people]
"#;

fn policy() -> Policy {
    Source::new(BASE).parse().unwrap()
}

fn report(text: &str) -> String {
    let source = Source::new(text);
    source.report("p.toml", &source.parse().unwrap_err())
}

fn actor(id: &str, role: Role, workspace: &str) -> Actor {
    Actor { id: Id::new(id).unwrap(), role, workspace_id: Id::new(workspace).ok() }
}

#[test]
fn an_unknown_key_gets_its_line_its_column_and_the_nearest_key() {
    assert_eq!(
        report(&format!("{BASE}  delete_aftr = \"1 day\"")),
        "p.toml:16:3: error: unknown key `delete_aftr`\n  fix: did you mean `delete_after`?\n"
    );
    assert_eq!(
        report(&format!("{BASE}anonymize = {{ a = {{ valeu = 1 }} }}")),
        "p.toml:16:21: error: unknown key `valeu`\n  fix: did you mean `value`?\n"
    );
}

#[test]
fn every_misspelt_key_and_malformed_value_is_reported_once() {
    let links = "links = [{ colum = 'a', to = 'teams', on_delete = 'keep' }, { column = 'b', to = 'teams', on_delete = 'x' }]";
    let text = format!(
        "{}{links}\nclok = 't'\n[jobs.j]\nerase = 'accounts'",
        BASE.replace("30 days", "1m")
    );
    let report = report(&text);
    let lines: Vec<_> =
        report.lines().filter_map(|line| line.strip_prefix("p.toml:")?.split(':').next()).collect();
    assert_eq!(lines, ["4", "7", "16", "16", "17", "18"], "{report}");
}

#[test]
fn a_character_that_only_looks_like_a_space_or_a_quote_is_named() {
    for (line, code) in
        [("key =\u{a0}'a'", "U+00A0"), ("key = “a”", "U+201C"), ("\u{200b}key = 'a'", "U+200B")]
    {
        let report = report(&format!("{BASE}{line}"));
        assert!(report.starts_with("p.toml:16:") && report.contains(code), "{report}");
    }
}

#[test]
fn every_error_is_reported_at_once_in_the_order_of_the_file() {
    let links = r#"links = [{ column = "a", to = "tems", on_delete = "keep" }]"#;
    let report = report(&format!("{}{links}", BASE.replace("format = 1", "format = 2")));
    let lines: Vec<_> = report.lines().collect();
    assert!(lines[0].starts_with("p.toml:1:10: error: this release reads format 1"), "{report}");
    assert_eq!(lines[2], "p.toml:16:31: error: there is no dataset `tems`");
    assert_eq!(lines[3], "  fix: did you mean `teams`?");
}

#[test]
fn a_policy_that_could_not_be_kept_is_refused() {
    let owned = r#"links = [{ column = "p", to = "people", on_delete = "delete" }]"#;
    for (addition, cause) in [
        ("[datasets.x]\nclock = 't'\ndelete_after = '1 day'", "no job covers the `delete_after`"),
        ("[datasets.x]\nkeep_at_least = '1 day'", "no `clock`"),
        ("[datasets.x]\ndelete_after = { setting = 's' }", "there is no setting `s`"),
        ("[datasets.x]\ndelete_after = '1m'", "ambiguous"),
        ("[datasets.x]\ndelete_after = 30", "a period like"),
        ("[datasets.x]\nexpire_if = 'true'", "no period to narrow"),
        ("[redis.s]\npattern = 's:{account_id}*'", "would match other ids too"),
        ("[redis.s]\npattern = 's:*'", "nothing tells whose"),
        ("[redis.s]\nindex = 'u:{account_id}'\nkey = 's:'", "one `{member}`"),
        ("[participants.p]\nerases = []", "would never be asked"),
        ("[ledger]\nkeep_for = '1 day'", "at least 7 days"),
        ("[datasets.x]\nrevoke = true", "not below an account"),
        (&format!("[datasets.x]\nrevoke = true\nimmutable = true\n{owned}"), "go at once"),
        (
            &format!(
                "[datasets.x]\nrevoke = true\n{owned}\n[datasets.y]\n{}",
                owned.replace("people", "x")
            ),
            "make the credential useless",
        ),
        (&owned.replace("\"delete\"", "\"anonymize\""), "no `anonymize` columns"),
        (&owned.replace("\"delete\"", "\"cascade\""), "unknown value `cascade`"),
        ("clock = 't'\ndelete_after = '1 day'", "deleted only on request"),
        ("immutable = true", "no account could be erased"),
        ("anonymize = { a = { template = 'x' } }", "exactly one `{random}`"),
        ("anonymize = { a = 'Deleted' }", "{ value = ... }"),
        ("[jobs.j]\nschedule = 'often'", "or a cron line"),
        ("[jobs.j]\nschedule = 'daily'", "does nothing"),
        ("[jobs.j]\nschedule = 'daily'\ndelete = ['teams']", "has no `delete_after`"),
        (
            "[settings.s]\ndefault = '1 day'\nmin = '2 days'\nmax = '3 days'",
            "outside `min` and `max`",
        ),
    ] {
        let report = report(&format!("{BASE}{addition}"));
        assert!(report.contains(cause), "expected {cause:?} in {report}");
    }
}

#[test]
fn a_prefix_that_could_take_a_neighbour_is_refused() {
    for (prefix, cause) in
        [("t/{id}", "ends in a slash"), ("t/", "one `{id}`"), ("t/{id}/", "share a folder")]
    {
        let report = report(&BASE.replace("grace =", &format!("prefix = '{prefix}'\ngrace =")));
        assert!(report.contains(cause), "{report}");
    }
}

#[test]
fn a_grace_that_no_job_ends_gets_a_warning() {
    assert_eq!(policy().warnings(), []);
    let without_job = Source::new(&BASE.replace("\"workspaces\"", "\"accounts\"")).parse().unwrap();
    assert!(without_job.warnings()[0].message.starts_with("no job erases workspaces"));
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = format!("\u{feff}{}", BASE.replace('\n', "\r\n"));
    let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.as_bytes(), &little, &big] {
        assert_eq!(Source::decode(bytes).unwrap().text(), BASE);
    }
    assert!(Source::decode(b"format = 1\n# caf\xE9").unwrap_err().starts_with("line 2 "));
    assert!(Source::decode(&little[2..]).unwrap_err().contains("UTF-16"));
}

#[test]
fn tenants_act_only_on_what_is_their_own() {
    use {Role::*, SubjectKind::*};
    // The actor is account 1 in workspace 1; subject 1 is their own and 2 is not.
    for (kind, role, own, other) in [
        (Account, User, true, false),
        (Account, CompanyAdmin, true, false),
        (Account, PlatformAdmin, false, false),
        (Account, SuperAdmin, true, true),
        (Account, Legal, false, false),
        (Workspace, User, false, false),
        (Workspace, CompanyAdmin, true, false),
        (Workspace, PlatformAdmin, false, false),
        (Workspace, SuperAdmin, false, false),
        (Workspace, Legal, false, false),
    ] {
        let may = |subject| {
            policy().may_delete(kind, &actor("1", role, "1"), |id| id.as_str() == subject).is_ok()
        };
        assert_eq!((may("1"), may("2")), (own, other), "{kind} {role}");
    }
    assert!(policy().may_delete(Workspace, &actor("1", CompanyAdmin, ""), |_| true).is_err());
}

#[test]
fn a_super_admin_releases_a_hold_only_with_another_actor_from_legal() {
    let may = |role, approver: Option<(&str, Role)>| {
        let approver = approver.map(|(id, role)| actor(id, role, ""));
        policy().may_release_hold(&actor("a", role, ""), approver.as_ref()).is_ok()
    };
    assert!(may(Role::Legal, None));
    assert!(may(Role::SuperAdmin, Some(("b", Role::Legal))));
    assert!(!may(Role::SuperAdmin, None));
    assert!(!may(Role::SuperAdmin, Some(("A", Role::Legal))));
    assert!(!may(Role::SuperAdmin, Some(("b", Role::SuperAdmin))));
    assert!(!may(Role::CompanyAdmin, Some(("b", Role::Legal))));
}

#[test]
fn each_malformed_value_of_a_dataset_is_an_error() {
    let text = "format = 1\naccount = { dataset = 'users', grace = '1d' }\n[datasets.users]\nclock = 'at'\n";
    let parse = |keys: &str| Source::new(&format!("{text}{keys}")).parse();
    assert!(parse("counts_from = 'year_end'").unwrap().datasets["users"].counts_from.is_some());
    assert!(parse("folders = []").is_ok());
    let errors = parse("counts_from = 'year'\nfolders = ['a/{id}']").unwrap_err();
    assert_eq!(errors.len(), 2, "{errors:?}");
}
