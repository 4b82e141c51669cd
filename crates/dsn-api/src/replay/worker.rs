//! A thread that owns something, and does all work on it.
//!
//! The system's allocator keeps memory for each thread that has used it. On threads that come and go,
//! a replay would take twice the memory.

use std::thread::{self, JoinHandle};

use tokio::sync::{mpsc, oneshot};

type Job<S> = Box<dyn FnOnce(&mut S) + Send>;

pub(super) struct Worker<S> {
    /// `None` if the thread could not be started.
    running: Option<(mpsc::Sender<Job<S>>, JoinHandle<()>)>,
}

impl<S: Send + 'static> Worker<S> {
    pub(super) fn start(mut owned: S) -> Self {
        let (sender, mut jobs) = mpsc::channel::<Job<S>>(1);
        let work =
            move || std::iter::from_fn(|| jobs.blocking_recv()).for_each(|job| job(&mut owned));
        let thread = thread::Builder::new().name("replay".into()).spawn(work);
        Self { running: thread.ok().map(|thread| (sender, thread)) }
    }

    /// The result fails if the thread is gone. Work whose result is dropped may never begin.
    pub(super) async fn queue<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut S) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, result) = oneshot::channel();
        let job = move |owned: &mut S| {
            if !reply.is_closed() {
                drop(reply.send(work(owned)));
            }
        };
        if let Some((sender, _)) = &self.running {
            drop(sender.send(Box::new(job)).await);
        }
        result
    }
}

impl<S> Drop for Worker<S> {
    /// It waits, because the files that the thread has open may be removed or opened again next.
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.running.take() {
            drop(sender);
            drop(thread.join());
        }
    }
}
