//! The binary as a user runs it, without privileges: on loopback, with `backend = "none"`.

mod api;
mod commands;
mod process;
mod state;
mod tls;
