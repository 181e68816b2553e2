//! The README's program, built as its reader would build it: in a crate of its own.

use std::fs;
use std::path::Path;
use std::process::Command;

const README: &str = include_str!("../../../../README.md");

fn first_block(language: &str) -> &'static str {
    let (_, rest) = README.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

#[test]
fn the_readme_program_is_short_and_runs() {
    let (dependencies, program) = (first_block("toml"), first_block("rust"));
    assert!(dependencies.lines().count() + program.lines().count() <= 40);

    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("readme");
    let dependencies = dependencies.replace("../raft-actor/", &format!("{}/", root.display()));
    let package = "[package]\nname = \"readme\"\nedition = \"2024\"\n[workspace]\n";
    fs::create_dir_all(dir.join("src")).unwrap();
    fs::write(dir.join("Cargo.toml"), format!("{package}{dependencies}")).unwrap();
    fs::write(dir.join("src/main.rs"), program).unwrap();
    // With the workspace's versions, everything is already downloaded.
    fs::copy(root.join("Cargo.lock"), dir.join("Cargo.lock")).unwrap();

    let output = Command::new(env!("CARGO"))
        .args(["run", "--offline", "--target-dir", "target", "--config", "profile.dev.debug=false"])
        .current_dir(&dir)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(output.stdout, b"the counter is 5\n");
}
