fn main() -> std::process::ExitCode {
    lapse_workers::worker_main(lapse_events::Worker::Accounts)
}
