//! What a node does differently when it runs on a host.
//!
//! A *replica* is an ordinary node, which its host has given a store and a network. The host itself is
//! in `host`. This folder is all that the two know of each other.
//!
//! | File | Job |
//! |---|---|
//! | `seat` | what one replica and its host tell each other |
//! | `roster` | what the host knows of the other hosts |
//! | `budgets` | the limits that all replicas share |
//! | `sleep` | when a replica may sleep, and when it must be woken |
//! | `tenancy` | the actor's own record of its seat, its sleep and its permits |
//! | `pool` | runs appliers that block on a few shared threads |

mod budgets;
mod pool;
mod roster;
mod seat;
mod sleep;
mod tenancy;

use std::sync::Arc;

pub(crate) use self::budgets::{Budgets, Permit};
pub(crate) use self::pool::on_pool;
pub(crate) use self::roster::{Members, Roster, Sign, Signs};
pub(crate) use self::seat::{Commons, Fitness, Orders, Placement, Seat, Standing};
pub(crate) use self::sleep::Work;
pub(crate) use self::tenancy::Tenancy;

/// Whether a node runs on a host, and as what.
#[derive(Clone, Default)]
pub(crate) enum Hosting {
    #[default]
    Lone,
    /// The host's replica of the directory. It behaves as a lone node does, and its members are the
    /// hosts.
    Directory(Arc<Commons>),
    Replica(Arc<Seat>),
}

impl Hosting {
    #[inline]
    pub(crate) fn seat(&self) -> Option<&Arc<Seat>> {
        if let Hosting::Replica(seat) = self { Some(seat) } else { None }
    }

    pub(crate) fn commons(&self) -> Option<&Commons> {
        match self {
            Hosting::Lone => None,
            Hosting::Directory(commons) => Some(commons),
            Hosting::Replica(seat) => Some(seat.commons()),
        }
    }
}

/// Logs what is news on a lone node, and would be noise from each of a host's thousands of replicas.
macro_rules! routine {
    ($hosting:expr, $level:ident, $($line:tt)*) => {
        match $hosting.seat() {
            Some(_) => tracing::debug!($($line)*),
            None => tracing::$level!($($line)*),
        }
    };
}
pub(crate) use routine;
