//! Backups of a whole host.
