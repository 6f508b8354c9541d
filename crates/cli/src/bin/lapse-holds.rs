fn main() -> std::process::ExitCode {
    lapse_workers::main(&lapse_workers::roles::HOLDS)
}
