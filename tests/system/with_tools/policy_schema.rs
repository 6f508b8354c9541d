//! schemas/policy.json, as an editor uses it.

use crate::only_due::checks::POLICY;
use crate::support::*;

#[tokio::test]
async fn the_json_schema_takes_the_example_policies_and_refuses_a_misspelt_key() {
    let world = World::before_setup("").await;
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let validate = |policy: &str| {
        let arguments = [
            "-m",
            "check_jsonschema",
            "--schemafile",
            &format!("{root}/schemas/policy.json"),
            &world.file("policy.toml", policy),
        ];
        world.run(&world.servers.python, &arguments)
    };

    let accepting = format!("{POLICY}[accept]\nshell.'users.phone' = 'looked at'");
    for policy in
        [COVIS_POLICY, CHAT_POLICY, &accepting, include_str!("../../fixtures/lending.toml")]
    {
        validate(policy).succeeds();
    }
    assert_mentions(validate(&POLICY.replace("clock =", "clok =")).fails(1, "").output(), "clok");
}
