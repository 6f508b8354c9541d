//! The application doesn't notice.

mod live_application;
mod pace;
