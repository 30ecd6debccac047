//! Waiting for any of several descriptors.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

#[derive(Default)]
pub(crate) struct Poll(Vec<libc::pollfd>);

impl Poll {
    /// Returns when one of `fds` is readable or has an error, or after `timeout`.
    pub(crate) fn wait<'a>(
        &mut self,
        fds: impl Iterator<Item = BorrowedFd<'a>>,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        self.0.clear();
        self.0.extend(fds.map(|fd| libc::pollfd {
            fd: fd.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        }));
        let milliseconds =
            timeout.map_or(-1, |time| time.as_micros().div_ceil(1000).min(60_000) as i32);
        // SAFETY: pointer and length describe our own array.
        match super::check(unsafe {
            libc::poll(self.0.as_mut_ptr(), self.0.len() as _, milliseconds)
        }) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    /// For each descriptor of the last wait, whether it is ready.
    pub(crate) fn ready(&self) -> impl Iterator<Item = bool> {
        self.0.iter().map(|fd| fd.revents != 0)
    }
}
