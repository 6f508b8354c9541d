//! Adopting, hosting and running Lapse.

mod adoption;
mod commands;
mod drafts;
mod hosting;
mod newest;
mod notices;
mod on_call;
mod policy_versions;
mod rehearsals;
mod search;
mod standards;
mod warnings;
