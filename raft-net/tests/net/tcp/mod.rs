mod delivery;
mod failure;
mod refusal;
mod start;
