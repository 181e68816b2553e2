//! `show`. Commands come from clients, so none of their bytes reaches the terminal unescaped.

use std::path::Path;

use raft_actor::Encoding;
use raft_actor::stored::{Command, Commands};
use raft_proto::{GroupId, Index, Payload};
use serde_json::Value;

use crate::console::say;
use crate::error::Result;
use crate::host::open_store;

/// How much of a command is shown, unless it alone was asked for.
pub(crate) const EXCERPT: usize = 256;
const ROW_BYTES: usize = 16;

pub(crate) fn show(
    dir: &Path,
    group: Option<GroupId>,
    index: Index,
    only: Option<u32>,
) -> Result<()> {
    let entry = open_store(dir, group)?.entry(index)?;
    let title = format!("entry {index} of term {}", entry.id.term);
    let payload = match &entry.payload {
        Payload::Command(payload) => payload,
        _ if only.is_some() => return Err(format!("entry {index} holds no commands").into()),
        Payload::Membership(_) => return say(&format!("{title}: a membership, and no commands")),
        _ => return say(&format!("{title}: no commands")),
    };
    let commands = match Commands::parse(payload) {
        Ok(commands) => commands,
        Err(error) => {
            let content = dump(payload, usize::MAX);
            return say(&format!("{title}: its commands cannot be read ({error})\n{content}"));
        }
    };
    let (encoding, count) = (commands.encoding(), commands.iter().count());
    let wanted = only.map(|position| find(&commands, index, position)).transpose()?;
    let stamp = commands.stamp().map(|it| format!("; the cluster's time moves on by {it:?}"));
    let stamp = stamp.unwrap_or_default();
    say(&format!("{title}: {count} commands, encoded as {encoding:?}{stamp}"))?;
    match only.zip(wanted) {
        Some((position, command)) => say(&describe(index, position, command, encoding, usize::MAX)),
        None => commands.iter().try_for_each(|(position, command)| {
            say(&describe(index, position, command, encoding, EXCERPT))
        }),
    }
}

/// The command at `position`, or an error that says how many there are.
pub(crate) fn find<'a>(
    commands: &Commands<'a>,
    index: Index,
    position: u32,
) -> Result<Command<'a>> {
    let found = commands.iter().find(|(at, _)| *at == position).map(|(_, command)| command);
    let count = commands.iter().count();
    found.ok_or_else(|| format!("entry {index} has no command {position}; it holds {count}").into())
}

/// A line about the command, and under it about `limit` bytes of its content.
pub(crate) fn describe(
    index: Index,
    position: u32,
    command: Command<'_>,
    encoding: Encoding,
    limit: usize,
) -> String {
    let place = format!("command {position} of entry {index}");
    match command {
        Command::OpenSession(session) => format!("{place}: opens session {session}"),
        Command::CancelTimer(key) => format!("{place}: cancels the timer {key:?}"),
        Command::Apply { session, encoded } => {
            let session = match session {
                Some((id, sequence)) => format!("session {id}, sequence number {sequence}"),
                None => "no session".into(),
            };
            let content = match as_text(encoded, encoding) {
                Some(text) => escape(&text, limit),
                None => dump(encoded, limit),
            };
            format!("{place}: {} bytes, {session}\n{content}", encoded.len())
        }
    }
}

/// Bincode cannot be read without the application's types, and JSON has no form for raw bytes.
fn as_text(encoded: &[u8], encoding: Encoding) -> Option<String> {
    match encoding {
        Encoding::Json => String::from_utf8(encoded.to_vec()).ok(),
        Encoding::MessagePack => encoding.decode::<Value>(encoded).ok().map(|v| v.to_string()),
        _ => None,
    }
}

fn escape(text: &str, limit: usize) -> String {
    let (shown, rest) = text.split_at(text.floor_char_boundary(limit));
    let mut line = String::from("  ");
    for character in shown.chars() {
        match character {
            '"' | '\'' | '\\' => line.push(character),
            _ => line.extend(character.escape_debug()),
        }
    }
    if rest.is_empty() { line } else { line + " ..." }
}

/// Rows of hexadecimal, each beside the characters that are printable.
pub(crate) fn dump(bytes: &[u8], limit: usize) -> String {
    let (shown, rest) = bytes.split_at(limit.min(bytes.len()));
    let printable = |byte: &u8| if matches!(byte, b' '..=b'~') { char::from(*byte) } else { '.' };
    let rows = shown.chunks(ROW_BYTES).map(|row| {
        let hex: String = row.iter().map(|byte| format!("{byte:02x} ")).collect();
        format!("  {hex:0$} {1}", 3 * ROW_BYTES, row.iter().map(printable).collect::<String>())
    });
    rows.chain((!rest.is_empty()).then(|| "  ...".into())).collect::<Vec<_>>().join("\n")
}
