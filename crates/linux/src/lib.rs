//! The Linux side of the router: netlink, packet sockets and namespaces.
//!
//! [`Userspace`] runs the engine on real interfaces. All `unsafe` code of the project is in `sys`.

mod netlink;
mod privileges;
#[allow(unsafe_code)]
mod sys;
mod userspace;

pub use privileges::{MissingPrivilege, Privilege};
pub use sys::tcp::{set_md5_key, set_ttl};
pub use userspace::{Userspace, VrfSockets};
