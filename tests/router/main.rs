//! Whole routers under a simulated clock: one at a time against scripted peers, and as networks.

mod bench;
mod best_path;
mod changes;
mod config;
mod customers;
mod edge;
mod evpn;
mod evpn_injection;
mod evpn_routes;
mod export;
mod filters;
mod import;
mod injection;
mod networks;
mod objects;
mod policies;
mod policy_routes;
mod reflection;
mod restart;
mod routes;
mod scale;
mod sessions;
mod sids;
mod steering;
mod trace;
mod watches;
