//! Whole nodes through the public API, mostly on a paused clock.

mod commands;
mod copies;
mod failover;
mod founding;
mod healing;
mod health;
mod idling;
mod membership;
mod moving;
mod observing;
mod outlived;
mod overload;
mod progress;
mod reads;
mod sessions;
mod slowness;
mod snapshots;
mod starting;
mod stopping;
mod support;
mod transfers;
mod versions;
mod waiting_line;
