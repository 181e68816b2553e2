//! Who belongs to the cluster: how it begins, and how nodes come, go, move and return.
//!
//! The core knows how to put one membership change in force. This folder decides which to make. A
//! [`Replica`](raft_proto::Replica) is one incarnation of a node, and an *epoch* is the index of a
//! membership. "The thesis" is Ongaro's *Consensus: Bridging Theory and Practice*.
//!
//! | File | Question |
//! |---|---|
//! | `founding` | May these empty nodes found a cluster? |
//! | `joining` | How does a node find its cluster, or learn that it is out? |
//! | `import` | How is a cluster founded from state that already exists? |
//! | `applicant` | Is this node really out? If it is to join by itself, whom does it ask? |
//! | `intake` | On the leader: may this node that asks be added? |
//! | `declarations` | How are members' versions and metadata recorded? When does the cluster's version rise? |
//! | `goals` | On the caller's node: has the operator's goal been reached yet? |
//! | `reconciler` | On the leader: what has been done for each request so far? |
//! | `planner` | On the leader: what is the next step towards a goal, and is it safe now? |
//! | `healing` | How does a node that lost its data get its vote back? |
//! | `moves` | How are members reached, and recorded, at new addresses? |
//! | `relocation` | On the leader of a host's group: what is the next step towards its new hosts? |

mod applicant;
mod declarations;
mod founding;
mod goals;
mod healing;
mod import;
mod intake;
mod joining;
mod moves;
mod planner;
mod reconciler;
mod relocation;
#[cfg(test)]
mod tests;

pub(crate) use self::applicant::{Applicant, Dismissal};
pub(crate) use self::declarations::Declarations;
pub(crate) use self::founding::Founding;
pub(crate) use self::goals::{GoalAction, Goals};
pub(crate) use self::healing::Healing;
pub(crate) use self::import::{IMPORTED, Import, ImportAction, ImportSource};
pub(crate) use self::intake::{IntakeAction, on_join};
pub(crate) use self::joining::Joining;
pub(crate) use self::moves::Moves;
pub(crate) use self::reconciler::{ReconcileAction, Reconciler};
pub(crate) use self::relocation::{RelocateAction, Relocation, host_address};
