//! The roots that a draft finds, and the decisions that it leaves to a person.

use lapse_advisor::{Drafter, Evidence};

use crate::catalog::catalog;
use crate::{PEOPLE, assert_mentions};

/// What `lapse init` prints, or its complaint, when no table has a row to sample.
fn draft(tables: &str, account: Option<&str>) -> Result<String, String> {
    Ok(Drafter::new(&catalog(tables), account, None)?.text(&Evidence::default()))
}

#[test]
fn roots_that_cannot_be_found_are_asked_for() {
    let tables = "CREATE TABLE folk (id int PRIMARY KEY); CREATE TABLE log (line text)";

    assert_mentions(draft(tables, None).unwrap_err(), "name it with --account");
    assert_mentions(draft(tables, Some("fold")).unwrap_err(), "did you mean `public.folk`?");
    assert_mentions(draft(tables, Some("log")).unwrap_err(), "no unique");
    assert_mentions(draft(tables, Some("folk")).unwrap(), "dataset = \"folk\"\n");
}

#[test]
fn the_roots_are_found_behind_a_prefix_and_above_the_teams() {
    let tables = "CREATE TABLE auth_user (id int PRIMARY KEY); CREATE TABLE shop_firm (id int PRIMARY KEY);
        CREATE TABLE shop_team (id int PRIMARY KEY, firm_id int NOT NULL REFERENCES shop_firm);
        CREATE TABLE shop_seat (user_id int REFERENCES auth_user, team_id int REFERENCES shop_team, firm_id int REFERENCES shop_firm)";

    assert_mentions(
        draft(tables, None).unwrap(),
        r#"at = ["auth_user as the accounts", "shop_firm as the workspaces"]"#,
    );
}

#[test]
fn what_the_catalog_proves_gets_no_mark_and_the_rest_comes_last_with_the_riskiest_first() {
    let proven = String::from_iter((0..40).map(|n| {
        format!("CREATE TABLE t{n} (user_id int NOT NULL REFERENCES users ON DELETE CASCADE, editor_id int REFERENCES users ON DELETE SET NULL);")
    }));
    let with = |more| draft(&format!("{PEOPLE}{proven}{more}"), Some("users")).unwrap();
    let draft = with("");
    assert!(!draft.contains("[[decide]]") && !draft.contains("},  #"), "{draft}");

    let draft = with(
        "CREATE TABLE a_payments (user_id int REFERENCES users); CREATE TABLE z_visits (user_id int NOT NULL)",
    );

    let decisions = Vec::from_iter(draft.split("[[decide]]").skip(1));
    assert!(decisions.iter().all(|text| text.contains("options =") && !text.contains("[datasets")));
    assert!(
        decisions.len() == 2
            && decisions[0].contains("z_visits.user_id")
            && decisions[1].contains("a_payments.user_id"),
        "{draft}"
    );
}
