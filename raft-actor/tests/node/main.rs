//! Whole nodes through the public API, mostly on a paused clock.

mod commands;
mod failover;
mod founding;
mod healing;
mod idling;
mod membership;
mod observing;
mod overload;
mod reads;
mod sessions;
mod slowness;
mod snapshots;
mod starting;
mod stopping;
mod support;
mod transfers;
mod waiting_line;
