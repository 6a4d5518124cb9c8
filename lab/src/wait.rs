//! Waiting for conditions.

use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::runtime::Runtime;

/// How long any condition may take. It only bounds failures, so it is generous.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Repeats `attempt` until it succeeds. At the deadline its last error is the result.
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(5);
    loop {
        match attempt() {
            Err(_) if start.elapsed() < DEADLINE => std::thread::sleep(pause),
            outcome => return outcome.with_context(|| format!("still so after {DEADLINE:?}")),
        }
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Locks a mutex even if a failing test panicked while holding it, so that cleaning up works.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A value that threads change and wait on.
#[derive(Debug, Default)]
pub(crate) struct Watched<T> {
    value: Mutex<T>,
    changed: Condvar,
}

impl<T> Watched<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            value: Mutex::new(value),
            changed: Condvar::new(),
        }
    }

    /// Access that wakes no waiter.
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.value)
    }

    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }

    /// Waits until `check` yields something; `what` names it in the error.
    pub(crate) fn wait<R>(
        &self,
        what: &str,
        mut check: impl FnMut(&mut T) -> Option<R>,
    ) -> Result<R> {
        let start = Instant::now();
        let mut value = self.lock();
        loop {
            if let Some(found) = check(&mut value) {
                return Ok(found);
            }
            let Some(left) = DEADLINE.checked_sub(start.elapsed()) else {
                bail!("waited {DEADLINE:?} for {what}");
            };
            value = self
                .changed
                .wait_timeout(value, left)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }
}

/// The runtime behind the lab's blocking calls.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Runtime::new().expect("threads can be started"));
    &RUNTIME
}
