//! Where each group's *live* parts are: those that no later part has replaced.
//!
//! It changes only by [`Catalog::apply`], in the order of the log. The writer and recovery both
//! call that, so a restart finds what was there before.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use raft_proto::{GroupId, Index};

use super::record::{Effect, ROW_BYTES, Record, Row};
use crate::LogState;

/// Where a part is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) segment: u64,
    pub(super) offset: u64,
    pub(super) length: u32,
    pub(super) sum: u32,
    pub(super) is_damaged: bool,
}

/// By group and first live index, with the last. A part may also hold entries on either side. A map
/// for each group would cost half a kibibyte for its first entry.
type Entries = BTreeMap<(GroupId, Index), (Index, Place)>;

#[derive(Debug, Default)]
pub(super) struct Catalog {
    /// Boxed, since a map that is filled in order stays half empty.
    groups: BTreeMap<GroupId, Box<Summary>>,
    entries: Entries,
    usage: Usage,
    /// The groups that have a damaged live part.
    damaged: BTreeSet<GroupId>,
}

/// What the catalog has of one group.
#[derive(Clone, Copy)]
pub(super) struct Group<'a> {
    id: GroupId,
    summary: &'a Summary,
    entries: &'a Entries,
}

/// All of a group but its entries.
#[derive(Debug, Default)]
struct Summary {
    /// The latest state that could be read. It is out of date if the group is damaged.
    state: Option<LogState>,
    /// With the `base` and `last` of its row.
    state_part: Option<(Index, Index, Place)>,
    snapshot: Option<Place>,
    totals: Totals,
}

#[derive(Debug, Default)]
struct Totals {
    entry_bytes: u64,
    damaged_parts: usize,
}

/// All of these count a part by [`Place::size`], apart from `file_bytes`.
#[derive(Debug, Default)]
struct Usage {
    segments: BTreeMap<u64, SegmentUsage>,
    file_bytes: u64,
    written_bytes: u64,
    live_bytes: u64,
}

#[derive(Debug, Default)]
struct SegmentUsage {
    file_bytes: u64,
    written_bytes: u64,
    /// How many live parts each group has here.
    live_parts: BTreeMap<GroupId, u32>,
    /// Cleaning has left none of this group's entries here that come before this index.
    cleaned_to: Option<(GroupId, Index)>,
}

/// Keeps the counts as one group's parts come and go.
struct Counter<'a> {
    group: GroupId,
    usage: &'a mut Usage,
    totals: &'a mut Totals,
}

fn up_to(group: GroupId, last: Index) -> RangeInclusive<(GroupId, Index)> {
    (group, Index(0))..=(group, last)
}

impl Place {
    /// The room that the part takes, with its rows.
    pub(super) fn size(&self) -> u64 {
        u64::from(self.length) + ROW_BYTES
    }
}

impl Counter<'_> {
    fn add(&mut self, place: Place) {
        let segment = self.usage.segments.entry(place.segment).or_default();
        *segment.live_parts.entry(self.group).or_default() += 1;
        self.usage.live_bytes += place.size();
        self.totals.damaged_parts += usize::from(place.is_damaged);
    }

    fn remove(&mut self, place: Place) {
        let segment = self.usage.segments.get_mut(&place.segment).expect("it has a live part");
        if let Entry::Occupied(mut count) = segment.live_parts.entry(self.group) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        self.usage.live_bytes -= place.size();
        self.totals.damaged_parts -= usize::from(place.is_damaged);
    }

    fn replace(&mut self, old: Option<Place>, new: Option<Place>) {
        new.into_iter().for_each(|place| self.add(place));
        old.into_iter().for_each(|place| self.remove(place));
    }

    fn add_entries(&mut self, place: Place) {
        self.add(place);
        self.totals.entry_bytes += place.size();
    }

    /// Drops the entries from `first` through `last`.
    fn cut(&mut self, entries: &mut Entries, first: Index, last: Index) {
        let group = self.group;
        while let Some((&(_, from), &(through, place))) =
            entries.range(up_to(group, last)).next_back()
            && through >= first
        {
            entries.remove(&(group, from));
            if through > last {
                self.add_entries(place);
                entries.insert((group, last + 1), (through, place));
            }
            if from < first {
                self.add_entries(place);
                entries.insert((group, from), (first - 1, place));
            }
            self.remove(place);
            self.totals.entry_bytes -= place.size();
        }
    }
}

impl<'a> Group<'a> {
    pub(super) fn state(self) -> Option<LogState> {
        self.summary.state
    }

    pub(super) fn snapshot(self) -> Option<Place> {
        self.summary.snapshot
    }

    /// The part that holds entry `index`, and the last index for which it counts.
    pub(super) fn entry(self, index: Index) -> Option<(Index, Place)> {
        let (_, (last, place)) = self.entries.range(up_to(self.id, index)).next_back()?;
        (index <= *last).then_some((*last, *place))
    }

    pub(super) fn place_of(self, effect: Effect) -> Option<Place> {
        match effect {
            Effect::State { .. } => self.summary.state_part.map(|(.., place)| place),
            Effect::Entries { first, .. } => self.entry(first).map(|(_, place)| place),
            Effect::Snapshot => self.summary.snapshot,
            Effect::Removal => None,
        }
    }

    /// The live parts, each with the effect that a copy of it must have.
    pub(super) fn parts(self) -> impl Iterator<Item = (Effect, Place)> + use<'a> {
        self.parts_from(Index(0))
    }

    /// The same, without the entries before `first`.
    fn parts_from(self, first: Index) -> impl Iterator<Item = (Effect, Place)> + use<'a> {
        let state = self
            .summary
            .state_part
            .map(|(base, last, place)| (Effect::State { base, last }, place));
        let snapshot = self.summary.snapshot.map(|place| (Effect::Snapshot, place));
        let entries = self.entry_parts(first);
        let entries = entries.map(|(first, last, place)| (Effect::Entries { first, last }, place));
        state.into_iter().chain(snapshot).chain(entries)
    }

    /// A live part that is known to be damaged.
    pub(super) fn damage(self) -> Option<(Effect, Place)> {
        let any = self.summary.totals.damaged_parts > 0;
        any.then(|| self.parts().find(|(_, place)| place.is_damaged)).flatten()
    }

    /// Whether it has a state, and a part for just the entries that the state names.
    fn is_complete(self) -> bool {
        let Some((base, last, _)) = self.summary.state_part else { return false };
        let follow = |before: Index, (first, last, _)| (first == before + 1).then_some(last);
        self.entry_parts(Index(0)).try_fold(base, follow) == Some(last)
    }

    fn entry_parts(self, first: Index) -> impl Iterator<Item = (Index, Index, Place)> + use<'a> {
        let parts = self.entries.range((self.id, first)..=(self.id, Index(u64::MAX)));
        parts.map(|(&(_, first), &(last, place))| (first, last, place))
    }
}

impl Summary {
    fn apply(&mut self, row: Row, place: Place, entries: &mut Entries, usage: &mut Usage) {
        let mut counter = Counter { group: row.group, usage, totals: &mut self.totals };
        match row.effect {
            Effect::State { base, last } => {
                let old = self.state_part.replace((base, last, place));
                counter.replace(old.map(|(.., place)| place), Some(place));
                counter.cut(entries, Index(0), base);
                counter.cut(entries, last + 1, Index(u64::MAX));
            }
            Effect::Entries { first, last } => {
                counter.cut(entries, first, last);
                counter.add_entries(place);
                entries.insert((row.group, first), (last, place));
            }
            Effect::Snapshot => {
                let new = Some(place).filter(|place| place.length > 0);
                counter.replace(std::mem::replace(&mut self.snapshot, new), new);
            }
            Effect::Removal => {
                counter.replace(self.state_part.take().map(|(.., place)| place), None);
                counter.replace(self.snapshot.take(), None);
                counter.cut(entries, Index(0), Index(u64::MAX));
            }
        }
    }
}

impl Catalog {
    pub(super) fn apply(&mut self, record: &Record) {
        let (segment, mut offset, mut written) = (record.segment, record.parts_at, 0);
        for &(row, state) in &record.parts {
            let Row { length, sum, is_damaged, .. } = row;
            let place = Place { segment, offset, length, sum, is_damaged };
            let group = self.groups.entry(row.group).or_default();
            group.state = state.or(group.state);
            group.apply(row, place, &mut self.entries, &mut self.usage);
            match group.totals.damaged_parts {
                0 => self.damaged.remove(&row.group),
                _ => self.damaged.insert(row.group),
            };
            if row.effect == Effect::Removal {
                self.groups.remove(&row.group);
            }
            (offset, written) = (offset + u64::from(length), written + place.size());
        }
        let usage = self.usage.segments.entry(segment).or_default();
        self.usage.file_bytes += record.end - std::mem::replace(&mut usage.file_bytes, record.end);
        usage.written_bytes += written;
        self.usage.written_bytes += written;
    }

    /// Takes note that the part with entry `index` fails its checksum, if it is still at `place`.
    pub(super) fn mark_damaged(&mut self, group: GroupId, index: Index, place: Place) {
        if let Some(summary) = self.groups.get_mut(&group)
            && let Some((_, (_, live))) = self.entries.range_mut(up_to(group, index)).next_back()
            && *live == place
            && !live.is_damaged
        {
            live.is_damaged = true;
            summary.totals.damaged_parts += 1;
            self.damaged.insert(group);
        }
    }

    pub(super) fn damaged(&self) -> &BTreeSet<GroupId> {
        &self.damaged
    }

    pub(super) fn group(&self, id: GroupId) -> Option<Group<'_>> {
        self.groups.get(&id).map(|summary| Group { id, summary, entries: &self.entries })
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = (GroupId, Group<'_>)> {
        self.groups.iter().map(|(&id, summary)| (id, Group { id, summary, entries: &self.entries }))
    }

    pub(super) fn entry_bytes(&self) -> Vec<(GroupId, u64)> {
        self.groups().map(|(id, group)| (id, group.summary.totals.entry_bytes)).collect()
    }

    /// A group that lacks a part.
    pub(super) fn incomplete(&self) -> Option<GroupId> {
        self.groups().find(|(_, group)| !group.is_complete()).map(|(id, _)| id)
    }

    pub(super) fn file_bytes(&self) -> u64 {
        self.usage.file_bytes
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.usage.live_bytes
    }

    /// The size of the parts that have been replaced. Cleaning every segment once leaves none.
    pub(super) fn dead_bytes(&self) -> u64 {
        self.usage.written_bytes - self.usage.live_bytes
    }

    pub(super) fn largest_segment_bytes(&self) -> u64 {
        self.usage.segments.values().map(|usage| usage.file_bytes).max().unwrap_or(0)
    }

    /// The first segment that has a live part.
    pub(super) fn oldest_needed(&self) -> Option<u64> {
        let mut segments = self.usage.segments.iter();
        segments.find(|(_, usage)| !usage.live_parts.is_empty()).map(|(number, _)| *number)
    }

    /// The next live parts of a segment that takes no more records, for as long as their sizes `fit`.
    pub(super) fn next_to_copy(
        &mut self,
        segment: u64,
        mut fit: impl FnMut(u64) -> bool,
    ) -> Vec<(GroupId, Effect, Place)> {
        let counts = self.usage.segments.get(&segment).into_iter().flat_map(|it| &it.live_parts);
        let live = counts.flat_map(|(&group, &count)| {
            let here = self.search(segment, group).filter(|(_, it)| it.segment == segment);
            here.take(count as usize).map(move |(effect, place)| (group, effect, place))
        });
        let next = Vec::from_iter(live.take_while(|(.., place)| fit(place.size())));
        // The next search starts with these again, since they may find no room.
        let start = next.iter().find_map(|(group, effect, _)| match effect {
            Effect::Entries { first, .. } => Some((*group, *first)),
            _ => None,
        });
        if let Some(usage) = self.usage.segments.get_mut(&segment) {
            usage.cleaned_to = start.or(usage.cleaned_to);
        }
        next
    }

    /// The parts of a group that may be in `segment`. A copy keeps its index, so a search from the
    /// group's first entry would pass over every copy made so far, at each step.
    fn search(&self, segment: u64, group: GroupId) -> impl Iterator<Item = (Effect, Place)> {
        let cleaned_to = self.usage.segments.get(&segment).and_then(|usage| usage.cleaned_to);
        let first = cleaned_to.filter(|(id, _)| *id == group).map_or(Index(0), |(_, first)| first);
        self.group(group).into_iter().flat_map(move |group| group.parts_from(first))
    }

    pub(super) fn forget_segments_before(&mut self, number: u64) {
        let kept = self.usage.segments.split_off(&number);
        for usage in std::mem::replace(&mut self.usage.segments, kept).into_values() {
            assert!(usage.live_parts.is_empty(), "a segment with live parts is being dropped");
            self.usage.file_bytes -= usage.file_bytes;
            self.usage.written_bytes -= usage.written_bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: GroupId = GroupId(1);

    fn record(segment: u64, end: u64, effects: impl Iterator<Item = Effect>) -> Record {
        let row = |effect| Row { group: GROUP, effect, length: 1, sum: 0, is_damaged: false };
        Record { segment, parts_at: 0, end, parts: effects.map(|it| (row(it), None)).collect() }
    }

    #[test]
    fn cleaning_passes_over_only_its_latest_copies_and_misses_no_part() {
        let mut catalog = Catalog::default();
        let entry = |index| Effect::Entries { first: Index(index), last: Index(index) };
        catalog.apply(&record(0, 1, (1..=1000).map(entry)));
        for step in 0..100 {
            let passed = catalog.search(0, GROUP).take_while(|(_, it)| it.segment != 0).count();
            assert!(passed <= 10, "step {step} passes over {passed} copies");
            let mut ten = || {
                let mut room = 0..10;
                catalog.next_to_copy(0, |_| room.next().is_some())
            };
            // The first try finds no room on the disk.
            let (tried, next) = (ten(), ten());
            assert_eq!(tried, next);
            catalog.apply(&record(1, step, next.into_iter().map(|(_, effect, _)| effect)));
        }
        assert_eq!(catalog.oldest_needed(), Some(1));
    }
}
