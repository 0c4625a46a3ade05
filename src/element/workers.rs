//! The threads that all elements share, for pushes that must not hold up the thread that asks.
//!
//! One thread does all jobs for as long as they are short. While jobs wait, a second one stands by,
//! and joins in if the others are blocked downstream or cannot keep up. GStreamer's own pool starts
//! a thread for every job that finds none idle, which is a hundred threads for 500 streams.

use std::collections::VecDeque;
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::log::CAT;

/// How long a job may wait for a thread that is at work on another.
const PATIENCE: Duration = Duration::from_millis(1);
/// After a job that came so soon after the one before, a thread looks again this much later and needs
/// no waking. Many streams then share one wake-up, and a frame's packets share one job.
const LINGER: Duration = Duration::from_millis(1);
/// A thread that has had nothing to do for so long ends.
const IDLE_LIFE: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce() + Send>;

struct Pool {
    /// Each with the time when it was asked for.
    jobs: VecDeque<(Job, Instant)>,
    /// Threads that are in a job, and threads that wait to be called.
    busy: usize,
    idle: usize,
    /// The jobs begun so far.
    begun: u64,
    standby: Standby,
    /// When the last of them was asked for.
    latest: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standby {
    Nobody,
    /// A thread has been woken or started for it.
    Called,
    Present,
}

static POOL: Mutex<Pool> = Mutex::new(Pool {
    jobs: VecDeque::new(),
    busy: 0,
    idle: 0,
    begun: 0,
    standby: Standby::Nobody,
    latest: None,
});
static CALL: Condvar = Condvar::new();
static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

type Guard = MutexGuard<'static, Pool>;

fn lock() -> Guard {
    crate::codec::sync::lock(&POOL)
}

/// Has a shared thread do `job`, which may block for as long as it likes.
pub fn submit(job: impl FnOnce() + Send + 'static) {
    let Some(job) = super::inline::divert(Box::new(job)) else { return };
    let mut pool = lock();
    pool.jobs.push_back((job, Instant::now()));
    unlock(pool);
}

/// Unlocks the pool, and calls a thread to stand by if jobs wait and none does.
fn unlock(mut pool: Guard) {
    if pool.jobs.is_empty() || pool.standby != Standby::Nobody {
        return;
    }
    pool.standby = Standby::Called;
    let any_idle = pool.idle > 0;
    drop(pool);
    if any_idle {
        CALL.notify_one();
    } else if let Err(error) = std::thread::Builder::new().name("rtpfec".into()).spawn(work) {
        gst::warning!(CAT, "Cannot start a thread, so output waits for a busy one: {error}");
        lock().standby = Standby::Nobody;
    }
}

/// The life of a thread.
fn work() {
    let mut pool = lock();
    loop {
        pool.idle += 1;
        let waited =
            CALL.wait_timeout_while(pool, IDLE_LIFE, |pool| pool.standby != Standby::Called);
        pool = waited.unwrap_or_else(PoisonError::into_inner).0;
        pool.idle -= 1;
        if pool.standby != Standby::Called {
            return;
        }
        pool = stand_by(pool);
        while !pool.jobs.is_empty() {
            let is_rush;
            (pool, is_rush) = do_jobs(pool);
            if is_rush && pool.standby == Standby::Nobody {
                pool.standby = Standby::Present;
                drop(pool);
                std::thread::sleep(LINGER);
                pool = stand_by(lock());
            }
        }
    }
}

/// Does jobs until none waits. Also returns whether any came close behind another.
fn do_jobs(mut pool: Guard) -> (Guard, bool) {
    let mut is_rush = false;
    while let Some((job, asked)) = pool.jobs.pop_front() {
        is_rush |= pool.latest.replace(asked).is_some_and(|before| asked < before + LINGER);
        (pool.busy, pool.begun) = (pool.busy + 1, pool.begun + 1);
        unlock(pool);
        job();
        pool = lock();
        pool.busy -= 1;
    }
    (pool, is_rush)
}

/// Returns once the jobs that wait need this thread, or none waits.
fn stand_by(mut pool: Guard) -> Guard {
    pool.standby = Standby::Present;
    while pool.busy > 0 && !pool.jobs.is_empty() {
        let begun = pool.begun;
        drop(pool);
        std::thread::sleep(PATIENCE);
        pool = lock();
        let blocked = pool.begun == begun;
        let behind =
            pool.jobs.front().is_some_and(|(_, since)| since.elapsed() > PATIENCE + LINGER);
        if blocked || (behind && pool.busy < *CORES) {
            break;
        }
    }
    pool.standby = Standby::Nobody;
    pool
}

#[test]
fn jobs_that_block_do_not_hold_up_the_others() {
    const JOBS: usize = 20;
    let (all_running, (done, finished)) =
        (std::sync::Arc::new(std::sync::Barrier::new(JOBS)), std::sync::mpsc::channel());
    for _ in 0..JOBS {
        let (all_running, done) = (all_running.clone(), done.clone());
        submit(move || {
            all_running.wait();
            done.send(()).unwrap();
        });
    }
    (0..JOBS).for_each(|_| finished.recv_timeout(Duration::from_secs(30)).unwrap());
}
