mod delivery;
mod failure;
mod names;
mod refusal;
mod start;
