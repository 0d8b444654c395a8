//! The files in `deploy/`.

use std::process::Command;

use crate::support::{Folder, Ran, workspace};

fn read(name: &str) -> String {
    std::fs::read_to_string(workspace("deploy").join(name)).unwrap()
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit_and_finds_it_hardened() {
    let folder = Folder::new();
    // It checks that the command is there.
    let unit =
        read("agentsig.service").replace("/usr/local/bin/agentsig", env!("CARGO_BIN_EXE_agentsig"));
    folder.write("agentsig.service", unit);
    let analyze = |arguments: &[&str]| {
        Ran::of(
            Command::new("systemd-analyze").args(arguments).arg(folder.path("agentsig.service")),
        )
    };
    // An unknown key is only a warning.
    let verified = analyze(&["verify"]);
    assert!(verified.status == 0 && !verified.stderr.contains("agentsig"), "{verified:?}");
    let rated = analyze(&["security", "--offline=true", "--threshold=15"]);
    assert_eq!(rated.status, 0, "{}", rated.stdout);
}

#[test]
fn the_command_lines_of_the_unit_and_the_image_are_valid() {
    let folder = Folder::new();
    std::fs::copy(workspace("examples/gateways/agentsig.toml"), folder.path("agentsig.toml"))
        .unwrap();
    let (unit, image) = (read("agentsig.service"), read("Dockerfile"));
    let lines = unit
        .lines()
        .filter_map(|line| Some(line.split_once("=/usr/local/bin/agentsig ")?.1.to_owned()));
    let command = image.lines().find_map(|line| line.strip_prefix("CMD ")).unwrap();
    let command = serde_json::from_str::<Vec<String>>(command).unwrap().join(" ");
    let lines: Vec<_> = lines.chain([command]).collect();
    assert_eq!(lines.len(), 3);
    for line in lines {
        folder.ok(&(line.replace("/etc/agentsig/", "").replace(" --check", "") + " --check"));
    }
}

#[test]
fn the_image_outlives_a_reload_and_has_time_to_stop() {
    let image = read("Dockerfile");
    assert!(image.lines().any(|line| line == "STOPSIGNAL SIGTERM"));
    assert!(image.contains("--stop-timeout 30"));
}

#[test]
fn the_image_is_built_with_the_oldest_supported_rust() {
    let from = format!("FROM rust:{}-", env!("CARGO_PKG_RUST_VERSION"));
    assert!(read("Dockerfile").contains(&from), "{from}");
}
