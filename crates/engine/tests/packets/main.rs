//! The engine against packets that etherparse builds and reads, and against literal octets.

mod discovery;
mod errors;
mod offload;
mod policies;
mod rig;
mod srv6;
