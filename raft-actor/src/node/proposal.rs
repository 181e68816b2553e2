//! A submitted command's output, as a future that borrows nothing.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use tokio::sync::oneshot;

use crate::Error;
use crate::requests::{Outcome, Ticket};
use crate::shared::Shared;

/// A command or a batch that a node has accepted through [`Node::submit`](crate::Node::submit) or
/// [`Node::submit_batch`](crate::Node::submit_batch). Await it for the output.
///
/// The node works on it whether or not it is awaited, and its deadline runs meanwhile. Dropping it
/// withdraws nothing. It does not keep the node running.
#[must_use = "only awaiting it tells whether the command was applied"]
pub struct Proposal<T> {
    answer: oneshot::Receiver<Outcome<T>>,
    shared: Arc<Shared>,
}

impl<T> Proposal<T> {
    /// Waits until the call is in a bundle, from where nothing later can overtake it.
    pub(super) async fn accepted(ticket: Ticket<T>, shared: &Arc<Shared>) -> Result<Self, Error> {
        let proposal = Proposal { answer: ticket.answer, shared: shared.clone() };
        match ticket.queued {
            Some(call) if !call.is_let_in().await => {
                Err(proposal.await.err().expect("a call that is turned away gets an error"))
            }
            _ => Ok(proposal),
        }
    }
}

impl<T> Future for Proposal<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let answer = self.answer.poll_unpin(cx);
        answer.map(|answer| answer.map_err(|_| self.shared.abandoned())?.map_err(|error| *error))
    }
}

impl<T> fmt::Debug for Proposal<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proposal").finish_non_exhaustive()
    }
}
