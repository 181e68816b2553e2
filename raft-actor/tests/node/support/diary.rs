//! A list of numbers, each with the time and the version at which it was written.

use std::time::Duration;

use raft_actor::{Context, Node, ReplicatedWithContext};
use raft_testkit::TestCluster;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Diary(pub(crate) Vec<Line>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) value: u64,
    pub(crate) time: Duration,
    pub(crate) version: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    Write(u64),
    /// Writes a number, which only this version can do.
    WriteIn(u32, u64),
    /// Sets the timer with this key.
    Later(u8, Duration, Box<Order>),
    Cancel(u8),
    /// Writes this number and each lower one, from timers with no delay.
    CountDown(u64),
}

impl Order {
    pub(crate) fn later(key: u8, millis: u64, value: u64) -> Order {
        Order::Later(key, Duration::from_millis(millis), Order::Write(value).into())
    }
}

impl ReplicatedWithContext for Diary {
    type Command = Order;
    /// Whether a timer was cancelled.
    type Output = bool;
    const APP_VERSION: u32 = 3;

    fn version_needed(order: &Order) -> u32 {
        if let Order::WriteIn(version, _) = order { *version } else { 0 }
    }

    fn apply(&mut self, order: Order, context: &mut Context<'_, Diary>) -> bool {
        let (time, version) = (context.now(), context.app_version());
        match order {
            Order::Write(value) | Order::WriteIn(_, value) => {
                self.0.push(Line { value, time, version })
            }
            Order::Later(key, after, order) => context.set_timer(key, after, *order),
            Order::Cancel(key) => return context.cancel_timer(key),
            Order::CountDown(value) => {
                self.0.push(Line { value, time, version });
                if value > 0 {
                    context.set_timer("count", Duration::ZERO, Order::CountDown(value - 1));
                }
            }
        }
        false
    }
}

/// Nothing is running yet.
pub(crate) fn diaries(size: u64) -> TestCluster<Diary> {
    TestCluster::new(size, |_| Diary::default())
}

pub(crate) async fn values(node: &Node<Diary>) -> Vec<u64> {
    node.read(|diary| diary.0.iter().map(|line| line.value).collect()).await.unwrap()
}
