//! The engine against packets that etherparse builds and reads, and against literal octets.

mod bridges;
mod discovery;
mod errors;
mod gateways;
mod lan;
mod multicast;
mod offload;
mod policies;
mod pseudowires;
mod rig;
mod srv6;
