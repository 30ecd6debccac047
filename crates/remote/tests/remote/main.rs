//! The client and the server on a Unix socket: together, and each against a scripted other side.

mod bridges;
mod client;
mod model;
mod rig;
mod server;
mod sessions;
