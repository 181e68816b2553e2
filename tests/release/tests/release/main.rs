//! What a release promises: the README runs, and stored and sent bytes stay readable.

mod api;
mod hosts;
mod readme;
mod stored;
mod wire;
