//! No command, output or state overflows a stack, or changes on its way through an encoding.

mod changes;
mod depth;
mod stored;
mod support;
