//! What has no row any more is held exactly when Lapse can say by what.

use crate::support::*;

const PROTECTION: &str = "
    INSERT INTO lapse.holds (hold_id) VALUES ('whole'), ('narrow');
    INSERT INTO lapse.hold_targets (hold_id, dataset, narrowed_to, row_id)
    VALUES ('whole', 'users', NULL, '1'), ('narrow', 'users', 'files', '2');
    INSERT INTO lapse.overrides (override_id) VALUES ('keep'), ('spent'), ('delete');
    INSERT INTO lapse.override_targets VALUES ('keep', 'keep_at_least', '1 year', 'users', NULL, '3'),
        ('spent', 'keep_at_least', '1 year', 'users', NULL, '4'), ('delete', 'delete_after', '1 year', 'users', NULL, '5');
    INSERT INTO lapse.spent_orders VALUES ('spent', '4', now() - interval '10 days');
    INSERT INTO lapse.pins VALUES ('5:users6')";

#[tokio::test]
async fn an_entry_is_held_by_just_the_holds_and_orders_that_are_named() {
    let world = World::chat().await;
    world.sql(PROTECTION).await;

    // An empty age is NULL, and `-` is a hold with no name.
    for (lineage, days_old, names) in [
        ("5:users1", "", "the hold whole"),
        ("5:users10", "", ""),
        ("5:users2,5:files", "", "the hold narrow"),
        ("5:users2,*", "", "the hold narrow"),
        ("5:users2,5:notes", "", ""),
        ("5:users3", "", "the court order keep, for 1 year"),
        ("5:users3", "300", "the court order keep, for 1 year"),
        ("5:users3", "400", ""),
        ("5:users4", "20", "the court order spent, for 1 year"),
        ("5:users4", "5", ""),
        ("5:users5", "300", "the court order delete, for 1 year"),
        ("5:users5", "", ""),
        ("5:users6,*", "", "-"),
        ("5:users6", "", ""),
    ] {
        let age = format!(
            "(now() AT TIME ZONE 'UTC') - make_interval(days => nullif('{days_old}', '')::integer)"
        );
        let entry = format!("'{{{lineage}}}', {age}");
        let found = (
            world.list(&format!("* FROM lapse.holds_on({entry})")).await,
            world.list(&format!("lapse.is_held({entry})")).await,
        );
        assert_eq!(
            found,
            (names.to_owned(), (!names.is_empty()).to_string()),
            "{lineage} {days_old}"
        );
    }
}
