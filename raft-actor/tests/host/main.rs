//! Hosts of many groups, in one process and on virtual time.

mod budgets;
mod disks;
mod features;
mod groups;
mod healing;
mod health;
mod hosts;
mod leadership;
mod sleep;
mod support;
