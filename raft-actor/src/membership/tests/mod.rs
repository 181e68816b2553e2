//! Each protocol of this folder, run alone.

mod founding;
mod goals;
mod healing;
mod joining;
mod moves;
mod reconciler;
