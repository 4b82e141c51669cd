//! What every part of a node runs on: its tasks, the wall clock and its counters.

mod clock;
mod counters;
mod meter;
mod problem;
mod signals;

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
};

use futures::FutureExt;
use tokio::runtime::Handle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub(crate) use self::{
    clock::{Moment, unix_time},
    counters::Counters,
    meter::Meter,
    signals::Signals,
};
pub use self::{meter::Progress, problem::Problem};
use crate::Error;

/// Starts a node's tasks, and stops them together. Clones share the same tasks.
#[derive(Clone)]
pub(crate) struct Runtime {
    pub handle: Handle,
    pub stop: CancellationToken,
    tasks: TaskTracker,
    /// The first main loop that died, and how.
    crash: Arc<OnceLock<(&'static str, String)>>,
}

impl Runtime {
    pub(crate) fn current() -> Self {
        Self {
            handle: Handle::current(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            crash: Arc::default(),
        }
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn_on(self.stop.clone().run_until_cancelled_owned(task), &self.handle);
    }

    /// Runs one of the node's main loops. If it ends or panics, the whole node stops: the others
    /// would go on telling peers things that are no longer true.
    pub(crate) fn supervise(
        &self,
        part: &'static str,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let (stop, crash) = (self.stop.clone(), self.crash.clone());
        self.spawn(async move {
            let ended = AssertUnwindSafe(task).catch_unwind().await;
            if stop.is_cancelled() {
                return;
            }
            let panic = ended.as_ref().err();
            let text = panic.and_then(|it| it.downcast_ref::<String>().map(String::as_str));
            let cause = text.or_else(|| panic?.downcast_ref().copied()).unwrap_or("it ended");
            tracing::error!("the node's {part} has stopped: {cause}");
            drop(crash.set((part, cause.to_owned())));
            stop.cancel();
        });
    }

    /// Waits until a main loop has died. After an orderly stop it waits for ever.
    pub(crate) async fn crashed(&self) -> Error {
        self.stop.cancelled().await;
        match self.crash.get() {
            Some((part, cause)) => Error::Crashed { part, cause: cause.clone() },
            None => std::future::pending().await,
        }
    }

    /// Starts work that touches the disk or hashes, off the async threads, on a clone of `state`.
    /// Shutdown waits for it.
    pub(crate) fn blocking<S, T, F>(
        &self,
        state: &S,
        work: F,
    ) -> impl Future<Output = Result<T, Error>> + use<S, T, F>
    where
        S: Clone + Send + 'static,
        T: Send + 'static,
        F: FnOnce(&S) -> T + Send + 'static,
    {
        let (state, stop) = (state.clone(), self.stop.clone());
        let job = move || (!stop.is_cancelled()).then(|| work(&state));
        let job = self.tasks.spawn_blocking_on(job, &self.handle);
        async move {
            match job.await {
                Ok(result) => result.ok_or(Error::Stopped),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => Err(Error::Stopped),
            }
        }
    }

    /// Waits for `future` on a blocking thread. `None` if the node stops first.
    pub(crate) fn wait<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        self.handle.block_on(self.stop.run_until_cancelled(future))
    }

    /// Stops every task, and waits for the blocking work that has begun.
    pub(crate) async fn shutdown(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
