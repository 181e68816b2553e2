//! Turns a state machine into a replicated, durable, linearizable service.
