//! Adopting, hosting and running Lapse.

mod adoption;
mod commands;
mod connections;
mod drafts;
mod hosting;
mod newest;
mod notices;
mod on_call;
mod policy_versions;
mod rehearsals;
mod releases;
mod replicas;
mod search;
mod standards;
mod warnings;
