//! Small things that every part of the simulator uses.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// A check's finding.
pub(super) type Check = Result<(), String>;

macro_rules! ensure {
    ($holds:expr, $($reason:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($reason)*));
        }
    };
}
pub(super) use ensure;

/// A set of hosts, one bit for each.
pub(super) type HostSet = u64;
pub(super) const ALL_HOSTS: HostSet = u64::MAX;

pub(super) fn hosts_in(hosts: HostSet) -> impl Iterator<Item = u64> {
    let rests = std::iter::successors(Some(hosts), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros().into())
}

/// A panic is already reported as the run's failure.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) async fn sleep(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

pub(super) fn describe_panic(payload: &(dyn std::any::Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
    format!("panic: {}", text.unwrap_or("no message"))
}

/// Folds `value` into `hash`. Unlike the standard hashers, it is the same in every build.
pub(super) fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}
