//! Configurations that were written for version 1, and that use every key of it. Later releases
//! must keep loading them, so they are never edited.

use crate::support::{Ran, command, workspace};

fn run(line: &str) -> Ran {
    let mut command = command(&workspace("tests/stored/v1/config"), line);
    Ran::of(command.env("AGENTSIG_STORED_SECRET", "a secret from the environment"))
}

#[test]
fn stored_configurations_load() {
    for name in ["agentsig.toml", "cluster.toml", "memory.toml"] {
        let ran = run(&format!("proxy --check --config {name}"));
        assert_eq!(ran.status, 0, "{ran:?}");
    }
}

#[test]
fn a_stored_request_verifies_in_every_scheme() {
    let report = run("verify --json --config agentsig.toml --at 1800000000 request.txt").report();
    let agents: Vec<_> =
        report["signatures"].as_array().unwrap().iter().map(|it| &it["agent"]).collect();
    let expected =
        ["https://bot.example", "apertoid:bot@example.com", "did:sigilum:alice", "aip:partner"];
    assert_eq!(agents, expected, "{report:#}");
}
