//! Each tracker with its mailbox, and nothing else.

mod proposals;
mod reads;
