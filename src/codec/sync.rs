//! The one way in which this crate takes a mutex.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning: the panic has been reported, and other elements still have to work, and this
/// one to stop.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
