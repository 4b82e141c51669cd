//! Waiting for any of several things to change.

use futures::{
    FutureExt, StreamExt,
    stream::{self, BoxStream, SelectAll},
};
use tokio::{sync::watch, time::Instant};

/// The things that one loop depends on. A change that comes while the loop is at work is not lost:
/// it ends the next wait at once.
#[derive(Default)]
pub(crate) struct Signals(SelectAll<BoxStream<'static, ()>>);

impl Signals {
    #[must_use]
    pub(crate) fn and<T: Send + Sync + 'static>(mut self, value: watch::Receiver<T>) -> Self {
        let changes = stream::unfold(value, async |mut value| {
            value.changed().await.is_ok().then_some(((), value))
        });
        self.0.push(changes.boxed());
        self
    }

    /// Waits for a change. All that have come by then count as one.
    pub(crate) async fn next(&mut self) {
        if self.0.next().await.is_none() {
            std::future::pending::<()>().await;
        }
        while self.0.next().now_or_never().flatten().is_some() {}
    }

    /// The same, but no longer than until `deadline`.
    pub(crate) async fn next_or(&mut self, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => drop(tokio::time::timeout_at(deadline, self.next()).await),
            None => self.next().await,
        }
    }
}
