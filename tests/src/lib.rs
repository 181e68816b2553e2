//! Tests that cross crates or processes.
