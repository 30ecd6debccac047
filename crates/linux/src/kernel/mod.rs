//! `backend = "kernel"`: Linux seg6, over netlink.

use std::io;

use sidway_fib::{Capabilities, Dataplane};

use crate::VrfSockets;

pub struct Kernel;

impl Kernel {
    /// What it can do on any kernel that it accepts.
    pub fn supported() -> Capabilities {
        Capabilities { behaviors: [].into(), ..Capabilities::default() }
    }

    /// Needs a tokio runtime.
    pub fn start() -> io::Result<(Box<dyn Dataplane>, VrfSockets)> {
        Err(io::Error::other("it is not available in this build; use the userspace backend"))
    }
}
