//! Everything due goes, and Lapse can show it.

mod accounts;
mod audit;
mod data_requests;
mod erasures_at_once;
mod evidence;
mod members;
mod objects;
mod odd_stores;
mod participants;
mod receipts;
mod redis_servers;
pub mod redis_sessions;
pub mod restore;
mod rewrites;
mod shells;
mod stops;
mod taken_accounts;
mod workspaces;
