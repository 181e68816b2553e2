//! Large stacks, for the code that recurses over an application's values.
//!
//! Derived `Clone`, `Drop` and serde code takes a frame for each level of nesting, and an overflow
//! aborts the process. The stack of whichever thread comes to run that code says nothing about the
//! other replicas', so the node brings its own. A stack is address space: only the pages that are
//! reached take memory.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};

use corosensei::on_stack;
use corosensei::stack::DefaultStack;

/// The sizes that are asked for in turn. A system with little memory refuses the first ones.
const SIZES: [u64; 4] = [4 << 30, 1 << 30, 256 << 20, 64 << 20];
/// A thread keeps its stack, so it takes only this fraction of what the system would give.
const THREAD_SHARE: usize = 16;

thread_local! {
    /// Borrowed while it is in use.
    static OWN: RefCell<Option<DefaultStack>> = RefCell::new(thread_stack());
}

fn largest_stack() -> Option<(DefaultStack, usize)> {
    let mut sizes = SIZES.into_iter().filter_map(|size| usize::try_from(size).ok());
    sizes.find_map(|size| Some((DefaultStack::new(size).ok()?, size)))
}

fn thread_stack() -> Option<DefaultStack> {
    let size = largest_stack().map(|(_, size)| size)?;
    DefaultStack::new(size / THREAD_SHARE).ok()
}

/// Runs `work` on a stack of 256 MiB that this thread keeps. It costs a few dozen instructions.
#[inline]
pub(crate) fn large<T>(work: impl FnOnce() -> T) -> T {
    OWN.with(|own| match own.try_borrow_mut().as_deref_mut() {
        Ok(Some(stack)) => on_stack(stack, work),
        _ => work(),
    })
}

/// Runs `work` on a new stack of 4 GiB, whose memory is then freed. It costs a few system calls.
pub(crate) fn largest<T>(work: impl FnOnce() -> T) -> T {
    match largest_stack() {
        Some((stack, _)) => on_stack(stack, work),
        None => work(),
    }
}

/// Polls `future` on the [`large`] stack of whichever thread runs it.
pub(crate) async fn on_large<F: Future>(future: F) -> F::Output {
    let mut future = Deep::new(Box::pin(future));
    poll_fn(|cx| large(|| future.as_mut().poll(cx))).await
}

/// A value of any depth. It is dropped on the [`largest`] stack.
pub(crate) struct Deep<T>(Option<T>);

impl<T> Deep<T> {
    pub(crate) fn new(value: T) -> Deep<T> {
        Deep(Some(value))
    }

    pub(crate) fn into_inner(mut self) -> T {
        self.0.take().expect("the value is here until the end")
    }
}

impl<T> Deref for Deep<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the value is here until the end")
    }
}

impl<T> DerefMut for Deep<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("the value is here until the end")
    }
}

impl<T> Drop for Deep<T> {
    fn drop(&mut self) {
        if let Some(value) = self.0.take().filter(|_| std::mem::needs_drop::<T>()) {
            largest(|| drop(value));
        }
    }
}
