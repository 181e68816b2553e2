//! The types that openraft is configured with.

use crate::load::Command;

#[derive(Clone, Copy, Debug)]
pub struct Request(pub Command);

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

openraft::declare_raft_types!(pub Types: D = Request, R = u64, Node = ());
