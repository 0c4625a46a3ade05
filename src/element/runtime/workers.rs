//! The threads that all elements share, for pushes that must not hold up the thread that asks.
//!
//! A job that comes alone gets a thread at once. Jobs that come in a rush are served once a
//! [`TICK`], so that many streams share one wake-up. The threads at work are doubled at each tick
//! while they are too slow for the jobs that wait, whatever keeps them. GStreamer's own pool starts a
//! thread for every job that finds none idle, which is a hundred threads for 500 streams.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::element::log::CAT;

const TICK: Duration = Duration::from_millis(1);
/// The ticks in which the threads at work must get through the jobs that wait, at their pace.
const PATIENCE: usize = 3;
/// A thread that has had nothing to do for so long ends.
const IDLE_LIFE: Duration = Duration::from_secs(5);

pub type Job = Box<dyn FnOnce() + Send>;

struct Pool {
    jobs: VecDeque<Job>,
    /// When the last job was asked for.
    latest: Option<Instant>,
    /// A job is [`serve_rush`].
    in_rush: bool,
    /// The jobs that have been begun since its last tick.
    begun: usize,
    /// Threads that are in a job, and threads that have been called and are on their way.
    busy: usize,
    called: usize,
    /// The last is called first, so that those which are not needed end.
    idle: Vec<Thread>,
}

static POOL: Mutex<Pool> = Mutex::new(Pool {
    jobs: VecDeque::new(),
    latest: None,
    in_rush: false,
    begun: 0,
    busy: 0,
    called: 0,
    idle: Vec::new(),
});

fn lock() -> MutexGuard<'static, Pool> {
    crate::codec::sync::lock(&POOL)
}

/// Has a shared thread do `job`, which may block for as long as it likes.
pub fn submit(job: impl FnOnce() + Send + 'static) {
    let Some(job) = super::inline::divert(Box::new(job)) else { return };
    let (mut pool, now) = (lock(), Instant::now());
    pool.jobs.push_back(job);
    let is_close = pool.latest.replace(now).is_some_and(|before| now < before + TICK);
    if pool.in_rush && pool.busy + pool.called > 0 {
        return;
    }
    if is_close && !pool.in_rush {
        pool.in_rush = true;
        pool.jobs.push_front(Box::new(serve_rush));
    }
    call(pool, 1);
}

/// Calls threads for the jobs that wait, once a tick, until no more come.
fn serve_rush() {
    loop {
        thread::sleep(TICK);
        let mut pool = lock();
        if pool.jobs.is_empty() && pool.latest.is_none_or(|latest| latest.elapsed() > TICK) {
            pool.in_rush = false;
            return;
        }
        let wanted = match (pool.busy - 1, std::mem::take(&mut pool.begun)) {
            (0, _) => 1,
            (_, pace) if pool.jobs.len() <= PATIENCE.saturating_mul(pace) => 0,
            (at_work, _) => at_work,
        };
        let more = wanted.min(pool.jobs.len()).saturating_sub(pool.called);
        call(pool, more);
    }
}

/// Wakes so many threads, and starts those that are lacking.
fn call(mut pool: MutexGuard<Pool>, count: usize) {
    pool.called += count;
    let left = pool.idle.len().saturating_sub(count);
    let idle = pool.idle.split_off(left);
    drop(pool);
    idle.iter().for_each(Thread::unpark);
    for _ in idle.len()..count {
        if let Err(error) = thread::Builder::new().name("rtpfec".into()).spawn(work) {
            gst::warning!(CAT, "Cannot start a thread, so output waits for a busy one: {error}");
            lock().called -= 1;
        }
    }
}

/// The life of a thread.
fn work() {
    let (this, mut pool) = (thread::current(), lock());
    loop {
        (pool.called, pool.busy) = (pool.called - 1, pool.busy + 1);
        while let Some(job) = pool.jobs.pop_front() {
            pool.begun = pool.begun.saturating_add(1);
            drop(pool);
            job();
            pool = lock();
        }
        pool.busy -= 1;
        pool.idle.push(this.clone());
        let end = Instant::now() + IDLE_LIFE;
        while let Some(at) = pool.idle.iter().rposition(|idle| idle.id() == this.id()) {
            let Some(left) = end.checked_duration_since(Instant::now()) else {
                pool.idle.remove(at);
                return;
            };
            drop(pool);
            thread::park_timeout(left);
            pool = lock();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier, mpsc};

    use super::*;

    const HANG: Duration = Duration::from_secs(30);

    #[test]
    fn jobs_that_block_do_not_hold_up_the_others() {
        const JOBS: usize = 200;
        let (all_running, (done, finished)) = (Arc::new(Barrier::new(JOBS)), mpsc::channel());
        for _ in 0..JOBS {
            let (all_running, done) = (all_running.clone(), done.clone());
            submit(move || {
                all_running.wait();
                done.send(()).unwrap();
            });
        }
        (0..JOBS).for_each(|_| finished.recv_timeout(HANG).unwrap());
    }

    /// Each job waits for less than a tick and then asks for another, so the backlog never ends.
    #[test]
    fn jobs_that_block_briefly_get_more_threads_than_there_are_cores() {
        fn again(threads: mpsc::Sender<thread::ThreadId>) {
            thread::sleep(TICK / 4);
            if threads.send(thread::current().id()).is_ok() {
                submit(move || again(threads));
            }
        }
        let wanted = 2 * thread::available_parallelism().unwrap().get() + 8;
        let (threads, seen) = mpsc::channel();
        (0..40 * wanted).for_each(|_| again(threads.clone()));
        let (mut distinct, start) = (std::collections::HashSet::new(), Instant::now());
        while distinct.len() < wanted {
            distinct.insert(seen.recv_timeout(HANG).unwrap());
            assert!(start.elapsed() < HANG, "{} threads", distinct.len());
        }
    }
}
