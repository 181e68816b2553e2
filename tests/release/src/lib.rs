//! Compiles and runs the code in the manual, as doctests.

#![cfg(doctest)]

#[doc = include_str!("../../../docs/applications.md")]
mod applications {}

#[doc = include_str!("../../../docs/extending.md")]
mod extending {}

#[doc = include_str!("../../../docs/guarantees.md")]
mod guarantees {}

#[doc = include_str!("../../../docs/guide.md")]
mod guide {}

#[doc = include_str!("../../../docs/hosts.md")]
mod hosts {}

#[doc = include_str!("../../../docs/leadership.md")]
mod leadership {}

#[doc = include_str!("../../../docs/raw-node.md")]
mod raw_node {}

#[doc = include_str!("../../../docs/settings.md")]
mod settings {}
