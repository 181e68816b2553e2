//! The procedures of the operations manual, followed as they are written.
//!
//! Each test takes its shell blocks out of the page and runs them on a [`Site`]. What the page says
//! in words, such as to copy a file to a host, the test does itself.

mod failures;
mod host;
mod kubernetes;
mod page;
mod planned;
mod rebuilding;
mod shell;
mod site;
mod state_files;
mod tools;

use self::site::{Program, Site};

/// Makes a test of each section on `raft-kv`, and the list of those sections.
macro_rules! runbooks {
    ($($section:literal => $module:ident::$test:ident,)*) => {
        const TESTED: &[&str] = &[$($section),*];
        $(#[test] fn $test() { follow_in_every_shell($section, $module::$test) })*
    };
}

runbooks! {
    "Certificates" => planned::only_the_authority_s_clients_get_in,
    "Shell functions" => planned::nothing_that_is_set_aside_is_overwritten,
    "The service" => planned::emptied_founders_found_nothing,
    "When something fails" => failures::a_stopped_node_is_inspected,
    "Node down" => failures::a_node_comes_back_or_is_replaced,
    "Disk lost or corrupt" => failures::a_node_heals_from_a_lost_disk,
    "Disk full" => failures::a_node_rejoins_once_there_is_room,
    "Writes refused at the witness limit" => failures::writes_resume_without_the_absent_voter,
    "Rolled-back copy" => failures::a_rolled_back_node_is_emptied,
    "A second process" => failures::a_copy_is_named_and_stopped,
    "Rival cluster" => failures::a_rival_is_backed_up_and_taken_back,
    "Quorum lost" => rebuilding::the_best_survivor_carries_on,
    "Growing a new cluster" => rebuilding::a_cluster_of_one_grows,
    "A command stops every node" => rebuilding::unreadable_commands_are_skipped,
    "Divergence" => failures::a_diverged_node_gets_the_leader_s_state,
    "Restarting a node" => planned::a_rolling_restart_loses_nothing,
    "Joining and leaving" => planned::a_node_joins_and_leaves,
    "Turning a node into a witness or back" => planned::a_node_becomes_a_witness_and_full_again,
    "Upgrading" => planned::a_program_is_replaced_and_put_back,
    "Rotating certificates" => planned::the_authority_changes_with_no_restart,
    "Moving a node" => planned::a_node_moves,
    "Moving the whole cluster" => planned::all_nodes_move_at_once,
    "Backup and restore" => rebuilding::a_backup_is_restored_over_a_used_directory,
}

/// Its steps are settings that `raft-kv` does not have. The library's own tests take them.
const IN_THE_LIBRARY: &str = "Upgrading your application";

fn follow_in_every_shell(section: &'static str, scenario: fn(&mut Site)) {
    shell::in_every_shell(section, |shell| {
        let mut site = Site::deploy(shell, Program::RaftKv);
        site.turn_to(section);
        scenario(&mut site);
        site.assert_has_run_all_of(section);
    });
}

#[test]
fn every_runbook_and_every_block_has_a_test() {
    let is_runbook = |section: &&page::Section| {
        !section.blocks.is_empty()
            || ["When something fails", "Planned work"].contains(&section.chapter)
                && ![section.chapter, IN_THE_LIBRARY].contains(&section.title)
    };
    let runbooks: Vec<_> = page::sections().iter().filter(is_runbook).map(|s| s.title).collect();
    let (on_kubernetes, on_hosts): (Vec<&str>, Vec<&str>) =
        runbooks.iter().partition(|title| kubernetes::TESTED.contains(title));
    assert_eq!((&on_kubernetes[..], &on_hosts[..]), (kubernetes::TESTED, TESTED));
}

/// A script may have comments, but at its prompt zsh passes them on as arguments.
#[test]
fn no_block_has_a_comment() {
    for block in page::shell_blocks() {
        assert!(!block.text.contains('#'), "{}", block.text);
    }
}
