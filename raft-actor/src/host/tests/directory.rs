use super::*;

const GROUP: GroupId = GroupId(0);

fn place(directory: &Directory, to: &[u64]) -> Command {
    let revision = directory.get(GROUP).unwrap().revision;
    Command::Place { group: GROUP, revision, to: ids(to), replicas: None, limit: 9 }
}

fn arrived(directory: &Directory) -> Command {
    Command::Arrived {
        group: GROUP,
        number: directory.get(GROUP).unwrap().placement().moving.unwrap(),
    }
}

#[test]
fn every_host_of_a_replaced_move_keeps_its_replica_and_founders_are_kept_until_the_move_ends() {
    let mut directory = Directory::default();
    create(&mut directory, 0, &ids(&[1, 2, 3])).unwrap();
    let late_place = place(&directory, &[3]);
    directory.apply(place(&directory, &[1, 2, 4])).unwrap();
    let late_arrival = arrived(&directory);
    directory.apply(place(&directory, &[5, 2, 1])).unwrap();
    assert_eq!(
        [late_place, late_arrival].map(|it| directory.apply(it)),
        [const { Err(Rejection::Outdated) }; 2]
    );

    let record = directory.get(GROUP).unwrap();
    assert_eq!(Vec::from_iter(record.holders()), ids(&[1, 2, 3, 5, 4]));
    assert!(record.founding.is_some());

    directory.apply(arrived(&directory)).unwrap();
    let record = directory.get(GROUP).unwrap();
    assert_eq!(Vec::from_iter(record.holders()), ids(&[5, 2, 1]));
    assert_eq!([1, 2, 3, 4, 5].map(|id| directory.load(NodeId(id))), [1, 1, 0, 0, 1]);
}

#[test]
fn a_founder_may_found_its_replica_until_the_group_has_left_it_and_never_again() {
    let mut directory = Directory::default();
    create(&mut directory, GROUP.0, &ids(&[1, 2, 3])).unwrap();
    for (to, open) in
        [([1, 2, 4], &[1, 2][..]), ([1, 3, 4], &[1]), ([2, 3, 4], &[]), ([1, 2, 3], &[])]
    {
        directory.apply(place(&directory, &to)).unwrap();
        directory.apply(arrived(&directory)).unwrap();
        let founding = directory.get(GROUP).unwrap().founding.as_ref();
        let may_found = |id: &u64| founding.is_some_and(|it| it.is_open_to(replica(*id)));
        assert_eq!(Vec::from_iter((1..=4).filter(may_found)), open);
        assert_eq!(founding.is_some(), !open.is_empty());
    }
}

#[test]
fn no_group_is_founded_on_a_host_that_has_left_unless_it_has_joined_again() {
    let mut directory = Directory::default();
    directory.apply(Command::Drain(replica(3))).unwrap();
    directory.apply(Command::Left(replica(3))).unwrap();
    assert_eq!(create(&mut directory, 0, &ids(&[2, 3])), Err(Rejection::Draining(NodeId(3))));

    let voters = vec![replica(2), raft_proto::Replica::new(NodeId(3), 77)];
    let record = Record::new(CLUSTER, Founding { voters, ..Founding::default() }, None);
    assert_eq!(directory.apply(Command::Create { group: GROUP, record, limit: 9 }), Ok(()));
    directory.apply(Command::Undrain(replica(3))).unwrap();
    assert_eq!(create(&mut directory, 99, &ids(&[2, 3])), Ok(()));
}

#[test]
fn a_drain_is_either_called_off_or_ends_in_a_host_that_takes_no_group() {
    let (mut directory, host) = (Directory::default(), replica(3));
    directory.apply(Command::Drain(host)).unwrap();
    directory.apply(Command::Undrain(host)).unwrap();
    assert_eq!(directory.apply(Command::Emptied(host)), Err(Rejection::Outdated));

    create(&mut directory, 0, &[host.id]).unwrap();
    directory.apply(Command::Drain(host)).unwrap();
    assert_eq!(directory.apply(Command::Emptied(host)), Err(Rejection::Outdated));

    directory.apply(Command::Delete(GroupId(0))).unwrap();
    directory.apply(Command::Emptied(host)).unwrap();
    assert_eq!(directory.apply(Command::Undrain(host)), Err(Rejection::Draining(host.id)));
    assert_eq!(create(&mut directory, 1, &[host.id]), Err(Rejection::Draining(host.id)));
}

#[test]
fn a_copy_follows_whether_it_is_a_little_behind_or_far() {
    let (mut directory, mut copy) = (Directory::default(), Directory::default());
    let mut next = 0..;
    for count in [1, 3, 0, 1024, 1025, 2] {
        let mut changed = Vec::from_iter(next.by_ref().take(count));
        changed.iter().for_each(|group| create(&mut directory, *group, &ids(&[1])).unwrap());
        if count == 3 {
            directory.apply(Command::Delete(GROUP)).unwrap();
            changed.push(0);
        }
        let reported = std::collections::BTreeSet::from_iter(copy.follow(&directory));
        assert!(changed.iter().all(|group| reported.contains(&GroupId(*group))));
        assert!(reported.len() == changed.len() || count > 1024);
        assert!(copy.groups().eq(directory.groups()) && copy.revision() == directory.revision());
        assert_eq!(copy.is_deleted(GROUP), directory.is_deleted(GROUP));
    }
}

#[test]
fn during_a_move_callers_go_to_a_host_that_stays_or_else_to_any_with_a_vote() {
    let mut directory = Directory::default();
    create(&mut directory, 0, &ids(&[1, 2, 3])).unwrap();
    directory.apply(place(&directory, &[3, 4, 5])).unwrap();
    let record = directory.get(GROUP).unwrap();
    let first = |me, has_vote, down| {
        let hosts = record.redirect(NodeId(me), Some(has_vote), |id| id != NodeId(down));
        hosts.map(|hosts| hosts[0].0)
    };
    assert_eq!([1, 3, 4, 6].map(|me| first(me, true, 0)), [Some(3), None, Some(3), Some(3)]);
    assert_eq!([1, 4].map(|me| first(me, true, 3)), [None, None]);
    assert_eq!([1, 4, 6].map(|me| first(me, false, 3)), [Some(4), Some(1), Some(1)]);

    directory.apply(place(&directory, &[1, 2, 3])).unwrap();
    let record = directory.get(GROUP).unwrap();
    assert_eq!(record.redirect(NodeId(4), Some(true), |_| true), None);
    assert_eq!(record.redirect(NodeId(1), Some(false), |_| true), Some(ids(&[2, 3, 4, 5])));
}
