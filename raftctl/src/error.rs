//! What a command fails with.

use std::error::Error;
use std::io;

use raft_storage::StorageError;

pub(crate) type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(crate) fn is_damage(error: &(dyn Error + 'static)) -> bool {
    let read = error.downcast_ref::<io::Error>().and_then(|error| error.get_ref());
    let storage = read.and_then(|inner| inner.downcast_ref()).or_else(|| error.downcast_ref());
    storage.is_some_and(StorageError::is_corruption)
}
