//! The types that openraft is configured with. Apart from the request, they are its defaults.

use std::fmt;

use openraft::impls::{
    BoxedErrorSource, InlineBatch, ProgressResponder, TokioRuntime, Vote, leader_id_adv,
};
use openraft::vote::RaftLeaderId;
use openraft::{Entry, EntryPayload, OptionalSend, RaftTypeConfig};

use crate::state::{Map, State};

#[derive(Clone, Debug)]
pub struct Request<R>(pub R);

impl<R: fmt::Debug> fmt::Display for Request<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a state machine, in a type that can be copied and compared as openraft asks.
pub trait App: Copy + fmt::Debug + Default + Ord + Send + Sync + Unpin + 'static {
    type State: State;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Counting;

impl App for Counting {
    type State = crate::load::Tally;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Storing;

impl App for Storing {
    type State = Map;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types<A>(A);

impl<A: App> RaftTypeConfig for Types<A> {
    type D = Request<<A::State as State>::Request>;
    type R = u64;
    type NodeId = u64;
    type Node = ();
    type Term = u64;
    type LeaderId = leader_id_adv::LeaderId<u64, u64>;
    type Vote = Vote<Self::LeaderId>;
    type Payload = EntryPayload<Self::D, u64, ()>;
    type Entry = Entry<<Self::LeaderId as RaftLeaderId>::Committed, Self::Payload>;
    type Responder<T: OptionalSend + 'static> = ProgressResponder<Self, T>;
    type Batch<T: OptionalSend + 'static> = InlineBatch<T>;
    type AsyncRuntime = TokioRuntime;
    type ErrorSource = BoxedErrorSource;
}
