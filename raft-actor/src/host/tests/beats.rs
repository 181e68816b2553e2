use std::time::Duration;

use super::*;
use crate::control::Pulse;
use crate::host::beats::{Beat, Beats, Condition, MAX_LISTED, Presence};

/// The hosts 1 and 2.
struct Pair {
    now: Duration,
    hosts: [Beats; 2],
}

fn started(id: u64, session: u64) -> Beats {
    Beats::new(NodeId(id), session, ms(1000), Some(ms(60_000)))
}

impl Pair {
    fn in_contact() -> Pair {
        let mut pair = Pair { now: ms(0), hosts: [started(1, 11), started(2, 22)] };
        pair.run(2, [true, true]);
        pair
    }

    fn beat_of(&self, from: usize) -> Beat {
        self.hosts[from].beat_for(NodeId(2 - from as u64), Condition::default())
    }

    fn deliver(&mut self, from: usize, beat: Beat) {
        let id = from as u64 + 1;
        self.hosts[1 - from].on_beat(self.now, replica(id), address(id), beat);
    }

    /// So many beats pass. `arrives` says whether each host's do.
    fn run(&mut self, beats: usize, arrives: [bool; 2]) {
        for _ in 0..beats {
            self.now += ms(250);
            for from in [0, 1] {
                let other = 2 - from as u64;
                self.hosts[from].tick(self.now, &[(NodeId(other), address(other))].into());
                if arrives[from] {
                    self.deliver(from, self.beat_of(from));
                }
            }
        }
    }

    /// Host 1's contact with host 2.
    fn contact(&self) -> Option<u64> {
        self.hosts[0].signs(false).of(NodeId(2)).contact
    }

    fn presence(&self) -> Presence {
        self.hosts[0].neighbours(self.now)[&NodeId(2)].presence
    }
}

#[test]
fn a_host_is_new_then_steady_and_after_silence_down_then_gone() {
    let mut pair = Pair::in_contact();
    let contact = pair.contact();
    let steps = [
        (1, true, Presence::New),
        (20, true, Presence::Steady),
        (3, false, Presence::Steady),
        (1, false, Presence::Down),
        (240, false, Presence::Gone),
        (2, true, Presence::New),
    ];
    for (beats, arrives, presence) in steps {
        pair.run(beats, [arrives; 2]);
        assert_eq!(pair.presence(), presence);
    }
    assert_ne!(pair.contact(), contact);
}

#[test]
fn a_host_that_is_heard_but_does_not_hear_is_down() {
    let mut pair = Pair::in_contact();
    pair.run(9, [false, true]);
    assert_eq!(pair.contact(), None);
}

#[test]
fn a_restart_breaks_the_contact_however_quick_it_is() {
    let mut pair = Pair::in_contact();
    let contact = pair.contact();
    pair.hosts[1] = started(2, 23);
    pair.run(1, [true, true]);
    assert!(pair.contact().is_some() && pair.contact() != contact);
}

#[test]
fn a_second_process_with_the_same_id_neither_disturbs_a_host_nor_passes_for_it() {
    let mut pair = Pair::in_contact();
    let contact = pair.contact();
    for (arrives, expected) in [(true, contact), (false, None)] {
        for number in 1..10 {
            pair.deliver(1, Beat { pulse: Pulse { session: 99, number }, ..Beat::default() });
            pair.run(1, [true, arrives]);
        }
        assert_eq!(pair.contact(), expected);
    }
}

#[test]
fn a_beat_from_before_the_news_of_a_death_does_not_undo_it() {
    let mut pair = Pair::in_contact();
    let late = pair.beat_of(1);
    pair.hosts[0].on_down(pair.now, NodeId(2));
    pair.deliver(1, late);
    assert_eq!(pair.contact(), None);
    pair.run(1, [true, true]);
    assert!(pair.contact().is_some());
}

#[test]
fn a_stopped_replica_is_named_or_the_contact_breaks_however_many_beats_are_lost() {
    for (lost, others) in (0..30).map(|lost| (lost, 0)).chain([(0, MAX_LISTED as u64)]) {
        let mut pair = Pair::in_contact();
        let contact = pair.contact();
        // With timeouts stretched, silence alone does not break it.
        pair.hosts[0].allow_for(8, ms(0));
        (0..=others).rev().for_each(|group| pair.hosts[1].on_replica_stopped(GroupId(group)));
        pair.run(lost, [true, false]);
        pair.run(1, [true, true]);
        let is_named = pair.beat_of(1).stopped.contains(&GroupId(0));
        assert!(is_named || pair.contact() != contact, "after {lost} lost beats");
    }
}

#[test]
fn a_host_that_was_held_up_blames_no_other_unless_it_was_for_long() {
    for (pause, is_up) in [(1500, true), (2500, false)] {
        let mut pair = Pair::in_contact();
        pair.now += ms(pause);
        pair.hosts[0].allow_for(1, ms(pause));
        pair.run(1, [false, false]);
        assert_eq!(pair.contact().is_some(), is_up);
    }
}
