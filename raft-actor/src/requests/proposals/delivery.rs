//! Gives the callers of an applied bundle their answers.
//!
//! A tokio worker has room for 256 tasks that are ready to run. More spill into a queue that all
//! workers share, and by the time that one of those runs, its memory has left the cache. So a crowd
//! of callers is woken a part at a time, by a task of its own, while the applier goes on.

use std::future::poll_fn;
use std::task::Poll;

use super::Caller;
use crate::encoding::stack;
use crate::machine::Answer;

const CROWD: usize = 256;
const PART: usize = 128;

pub(super) fn deliver<O: Send + 'static>(callers: Vec<Caller<O>>, answers: Vec<Answer<O>>) {
    let (mut callers, mut answers) = (callers.into_iter(), answers.into_iter());
    if callers.len() <= CROWD {
        return callers.for_each(|caller| caller.answer(&mut answers));
    }
    tokio::spawn(poll_fn(move |cx| {
        // The output of a caller that has gone is dropped here, and may be of any depth.
        stack::large(|| callers.by_ref().take(PART).for_each(|it| it.answer(&mut answers)));
        if callers.len() == 0 {
            return Poll::Ready(());
        }
        // It runs again just behind the callers that it has woken.
        cx.waker().wake_by_ref();
        Poll::Pending
    }));
}
