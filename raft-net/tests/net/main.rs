//! Tests of the networks through their public API, in one binary so that they link once.

mod address;
mod descriptors;
mod hosts;
mod inbox;
mod local;
mod logs;
mod parsers;
mod streams;
mod support;
mod tcp;
mod tls;
