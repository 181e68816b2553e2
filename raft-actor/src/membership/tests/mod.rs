//! Each protocol of this folder, run alone.

mod applicant;
mod founding;
mod goals;
mod healing;
mod intake;
mod joining;
mod moves;
mod reconciler;
mod relocation;
