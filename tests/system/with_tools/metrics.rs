//! /metrics, as Prometheus reads it.

use crate::no_leaks::monitoring::eventful_metrics;

#[tokio::test]
async fn promtool_accepts_the_metrics() {
    let (world, metrics) = eventful_metrics().await;
    let check = format!("promtool check metrics < {}", world.file("metrics", &metrics));
    assert!(std::process::Command::new("sh").args(["-c", &check]).status().unwrap().success());
}
