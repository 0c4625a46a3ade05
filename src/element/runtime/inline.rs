//! Lets a test or the planner do the shared threads' jobs itself. With a virtual clock, all that the
//! elements do then happens on one thread, in the same order each time.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::workers::Job;

thread_local!(static DIVERTED: RefCell<Option<VecDeque<Job>>> = const { RefCell::new(None) });

/// Does `work`, and then every job that it has asked of the shared threads, and those jobs' jobs.
pub fn with_jobs_inline(work: impl FnOnce()) {
    DIVERTED.set(Some(VecDeque::new()));
    work();
    while let Some(job) = DIVERTED.with_borrow_mut(|jobs| jobs.as_mut()?.pop_front()) {
        job();
    }
    DIVERTED.set(None);
}

/// Gives the job back, unless this thread is in [`with_jobs_inline`].
pub fn divert(job: Job) -> Option<Job> {
    DIVERTED.with_borrow_mut(|jobs| {
        let Some(jobs) = jobs else { return Some(job) };
        jobs.push_back(job);
        None
    })
}
