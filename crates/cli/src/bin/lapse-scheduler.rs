fn main() -> std::process::ExitCode {
    lapse_workers::scheduler_main()
}
