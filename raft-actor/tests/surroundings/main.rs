//! Nodes on real files and sockets, while the things around them fail.

mod descriptors;
mod files;
mod names;
mod support;
