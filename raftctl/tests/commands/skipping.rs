//! `show` and `skip`. The entries are laid out here as `docs/disk-format.md` has them.

use raft_actor::Encoding;

use super::*;

const BINCODE: u8 = 0;
const MESSAGE_PACK: u8 = 1;
const JSON: u8 = 2;

fn entry(encoding: u8, items: &[Vec<u8>]) -> Payload {
    let header = [&[1, 0, encoding][..], &[9; 16], &(items.len() as u32).to_le_bytes()].concat();
    Payload::Command([header, items.concat()].concat().into())
}

fn plain(command: impl AsRef<[u8]>) -> Vec<u8> {
    let command = command.as_ref();
    [&[0][..], &(command.len() as u32).to_le_bytes(), command].concat()
}

fn in_session(session: u64, sequence: u64, command: &str) -> Vec<u8> {
    [&[1][..], &session.to_le_bytes(), &sequence.to_le_bytes(), &plain(command)[1..]].concat()
}

fn open_session(session: u64) -> Vec<u8> {
    [&[2][..], &session.to_le_bytes(), &10_u32.to_le_bytes()].concat()
}

fn from_a_later_release() -> Payload {
    Payload::Command(b"\x63later\x1b"[..].into())
}

/// A survivor whose entries from index 5 on are these.
fn holding(payloads: impl IntoIterator<Item = Payload>) -> TempDir {
    let root = survivor();
    append(&root, payloads);
    root
}

/// The entries from index 5 on, without the new cluster's membership.
fn kept(root: &TempDir) -> Vec<Payload> {
    let mut wal = Wal::new(root.path().join("node")).read_only();
    let state = block_on(wal.load()).unwrap().unwrap();
    let entries = block_on(wal.read(Index(5)..state.last, usize::MAX)).unwrap();
    block_on(wal.close()).unwrap();
    entries.into_iter().map(|entry| entry.payload).collect()
}

#[track_caller]
fn assert_says(text: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| text.contains(phrase)), "{phrases:?} in {text}");
}

#[test]
fn show_prints_each_command_as_readably_as_its_encoding_allows() {
    let mut packed = Vec::new();
    Encoding::MessagePack.encode(&json!({ "Withdraw": 5 }), &mut packed).unwrap();
    let root = holding([
        entry(JSON, &[open_session(7), in_session(7, 1, r#"{"Deposit":"é"}"#)]),
        entry(MESSAGE_PACK, &[plain(packed), plain([0xc4, 2, 0xff, b'x'])]),
        entry(BINCODE, &[plain(b"\x00\x03key")]),
        from_a_later_release(),
    ]);
    let before = files(&root.path().join("node"));
    let show = |index| raftctl(&root, &format!("show node --entry {index}")).unwrap();
    assert_says(&show(4), &["entry 4 of term 2: no commands"]);
    let second = "command 2 of entry 5: 16 bytes, session 7, sequence number 1";
    assert_says(&show(5), &["Json", "command 1 of entry 5: opens session 7", second]);
    assert_says(&show(5), &[r#"{"Deposit":"é"}"#]);
    assert_says(&show(6), &["MessagePack", r#"{"Withdraw":5}"#, "c4 02 ff 78"]);
    assert_says(&show(7), &["Bincode", "no session", "00 03 6b 65 79", "..key"]);
    assert_says(&show(8), &["cannot be read", "format 99", "clater."]);
    assert_eq!(files(&root.path().join("node")), before);
}

#[test]
fn no_command_drives_the_terminal() {
    let nasty = "\x1b[2J\r\x07\u{9b}\u{202e}\nforged";
    let mut packed = Vec::new();
    Encoding::MessagePack.encode(nasty, &mut packed).unwrap();
    let commands = [(JSON, nasty.as_bytes()), (MESSAGE_PACK, &packed), (BINCODE, nasty.as_bytes())];
    let root = holding(commands.map(|(encoding, bytes)| entry(encoding, &[plain(bytes)])));
    for index in 5..=7 {
        for command in ["show node", "skip node --command 1 --yes"] {
            let text = raftctl(&root, &format!("{command} --entry {index}")).unwrap();
            assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')), "{text:?}");
            assert!(text.contains("[2J") && !text.contains("\nforged"), "{text:?}");
        }
    }
}

#[test]
fn a_long_command_is_shown_whole_only_when_it_is_named() {
    let long = format!("\"{}END\"", "é".repeat(999));
    let root = holding([JSON, BINCODE].map(|encoding| entry(encoding, &[plain(&long)])));
    for index in [5, 6] {
        let show = |more| raftctl(&root, &format!("show node --entry {index}{more}")).unwrap();
        assert!(show("").ends_with(" ...\n") && !show("").contains("D\""));
        assert!(show(" --command 1").contains("D\""));
    }
}

#[test]
fn skip_takes_out_a_command_and_its_repeats_and_nothing_else() {
    let (bad, next, other) =
        (in_session(7, 1, "bad"), in_session(7, 2, "next"), in_session(8, 1, "other"));
    let root = holding([
        entry(JSON, &[open_session(7), open_session(8)]),
        entry(JSON, &[plain("first"), bad.clone(), next.clone(), bad.clone()]),
        Payload::Empty,
        entry(JSON, &[other.clone(), bad, plain("bad")]),
        from_a_later_release(),
    ]);
    let old = inspect(&root, "node");
    let plan = raftctl(&root, "skip node --entry 6 --command 2 --yes").unwrap();
    assert_says(
        &plan,
        &[
            "TAKES OUT command 2 of entry 6: 3 bytes, session 7, sequence number 1\n  bad\n",
            "TAKES OUT command 4 of entry 6, a repeat",
            "TAKES OUT command 2 of entry 8, a repeat",
            "keeps command 3 of entry 8, which has the same bytes",
            "keeps entry 9, unread",
        ],
    );
    let expected = [
        entry(JSON, &[open_session(7), open_session(8)]),
        entry(JSON, &[plain("first"), next]),
        Payload::Empty,
        entry(JSON, &[other, plain("bad")]),
        from_a_later_release(),
    ];
    assert_eq!(kept(&root), expected);
    raftctl(&root, "verify node").unwrap();
    let new = inspect(&root, "node");
    assert_ne!(new["cluster"], old["cluster"]);
    assert_eq!(new["made_from"], json!({ "cluster": old["cluster"], "index": 5 }));
    assert_eq!(new["members"], json!([{ "id": 2, "role": "voter", "address": "host:2" }]));
}

#[test]
fn a_whole_entry_can_be_skipped_even_if_it_cannot_be_read() {
    let bad = in_session(7, 1, "bad");
    let root = holding([
        entry(JSON, &[plain("first"), bad.clone()]),
        entry(JSON, &[bad, plain("last")]),
        from_a_later_release(),
    ]);
    let old = inspect(&root, "node");
    let refusal = raftctl(&root, "skip node --entry 7 --command 1 --yes").unwrap_err();
    assert_says(&refusal, &["cannot be read", "--all-commands"]);
    for (index, shared) in [(7, 6), (5, 4)] {
        raftctl(&root, &format!("skip node --entry {index} --all-commands --yes")).unwrap();
        let parent = json!({ "cluster": old["cluster"], "index": shared });
        assert_eq!(inspect(&root, "node")["made_from"], parent);
    }
    assert_eq!(kept(&root)[..3], [entry(JSON, &[]), entry(JSON, &[plain("last")]), Payload::Empty]);
}

#[test]
fn a_skip_that_is_refused_changes_nothing() {
    let root = holding([entry(JSON, &[plain("1")]), entry(JSON, &[])]);
    let before = files(&root.path().join("node"));
    for (arguments, code, cause) in [
        ("--entry 2 --command 1 --yes", 1, "snapshot through index 2 covers entry 2"),
        ("--entry 4 --all-commands --yes", 1, "holds no commands"),
        ("--entry 6 --all-commands --yes", 1, "holds no commands"),
        ("--entry 5 --command 2 --yes", 1, "no command 2; it holds 1"),
        ("--entry 18446744073709551615 --command 1 --yes", 1, "holds entries 3 to 6"),
        ("--entry 5 --command 1", 1, "--yes"),
        ("--entry 5 --command 0 --yes", 2, "--command"),
        ("--entry 5 --yes", 2, "--command"),
        ("--entry 5 --command 1 --all-commands --yes", 2, "cannot be used with"),
    ] {
        let command = format!("skip node {arguments}");
        assert_says(&raftctl(&root, &command).unwrap_err(), &[cause]);
        assert_eq!(exit_code(&root, &command), code, "{command}");
    }
    assert_eq!(files(&root.path().join("node")), before);
}

#[test]
fn a_skip_that_is_cut_short_leaves_the_old_cluster_whole() {
    let payloads = [entry(JSON, &[plain("bad")]), entry(JSON, &[plain("the end of the write")])];
    let root = holding(payloads);
    let (dir, old) = (root.path().join("node"), inspect(&root, "node"));
    let manifest = fs::read(dir.join("raft.manifest")).unwrap();
    raftctl(&root, "skip node --entry 5 --command 1 --yes").unwrap();

    // As after a crash in the write: its end is missing, and the manifest does not know of it.
    let (name, mut bytes) = files(&dir).into_iter().find(|(n, _)| n.ends_with(".wal")).unwrap();
    bytes.truncate(bytes.windows(7).rposition(|part| part == b"the end").unwrap());
    fs::write(dir.join(name), bytes).unwrap();
    fs::write(dir.join("raft.manifest"), manifest).unwrap();
    assert_eq!(inspect(&root, "node")["cluster"], old["cluster"]);
    assert_says(&raftctl(&root, "show node --entry 5").unwrap(), &["bad"]);
}

#[test]
fn skip_cancels_a_timer_ahead_of_the_entry_at_which_it_fires() {
    let Payload::Command(unstamped) = entry(JSON, &[plain("kept")]) else { unreachable!() };
    let stamped = [&[2][..], &unstamped[1..], &1_500_000_u64.to_le_bytes()].concat();
    let root = holding([unstamped, stamped.into()].map(Payload::Command));
    assert_says(&raftctl(&root, "show node --entry 6").unwrap(), &["moves on by 1.5ms"]);
    let refused = raftctl(&root, "skip node --entry 5 --timer job-7 --yes").unwrap_err();
    assert_says(&refused, &["no timer fires at entry 5"]);

    let plan = raftctl(&root, "skip node --entry 6 --timer job-7 --yes").unwrap();
    assert_says(&plan, &["CANCELS the timer \"job-7\""]);
    let cancel = [&[3][..], &plain("job-7")[1..]].concat();
    assert_eq!(kept(&root)[1], entry(JSON, &[cancel, plain("kept")]));
    assert_says(&raftctl(&root, "show node --entry 6").unwrap(), &["cancels the timer \"job-7\""]);
}
